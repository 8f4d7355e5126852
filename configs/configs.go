// Package configs holds the sample configs, so that the demos run the very files that users read.
package configs

import "embed"

// Files holds the samples, as "bridge/hall.toml".
//
//go:embed */*
var Files embed.FS
