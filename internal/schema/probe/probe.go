// Package probe lets package schema watch how a config's reader uses an sdk.Table.
package probe

// Key is no key of any config. Under it, the values of a new Table may hold a Watcher.
const Key = "\x00probe"

// Watcher is told of each use of a key in the table at path.
type Watcher func(path []string, key string, use Use)

// Kind is what was done with a key.
type Kind int

// The kinds up to Table say what a value is. The others say how the key is used.
const (
	String Kind = iota
	Enum
	Bool
	Int
	Float
	Duration
	ID
	Bytes
	Table

	Named    // it holds tables whose names the user chooses
	List     // it may be an array
	Present  // the reader asked whether it is there
	Raw      // the reader took the value as it is
	Required // the reader needs it
	Mismatch // the value was not of the kind that the reader asked for
	Unknown  // the reader never asked for it
)

// Use is one use of a key.
type Use struct {
	Kind      Kind
	Default   any
	Choices   []string // of an Enum
	Low, High int64    // of an Int or an ID
}
