// Package values tests the modbus and mqtt drivers in real gateways, against other people's
// programs: mbpoll, pymodbus, libmodbus and mosquitto. It also holds their benchmarks.
package values
