// Package manual holds the manual against the product: its links, and its index of counters.
package manual
