// Package radio tests links on paths that are narrow, deeply buffered, lossy or shared: on a
// virtual clock, and with real processes over the kernel's netem and tbf.
// docs/development/faults.md has the figures.
package radio
