// Package docs holds the reference pages, from which the schema's help and the manual page
// of the config are made.
package docs

import "embed"

// Reference holds the pages, as "reference/configuration.md".
//
//go:embed reference/*.md
var Reference embed.FS
