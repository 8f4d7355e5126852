// Package protocols tests J1939 and CANopen on real gateways: the samples, and the
// kernel's and other people's stacks.
package protocols
