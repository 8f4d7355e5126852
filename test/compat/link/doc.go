// Package link holds the test that a wlan port still understands a gateway of the first
// release. Its testdata is frozen: add recordings for a new format, and never change one.
package link
