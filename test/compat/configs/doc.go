// Package configs holds the test that the first release's sample configs and scenarios still
// open and mean the same. Its testdata is frozen: add a folder for a new format, and never change one.
package configs
