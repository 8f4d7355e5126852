// Package keyfile makes and reads the files that hold a link's keys.
//
// A key file is text. Each key is a line of 64 hexadecimal digits; blank lines and
// whatever follows a '#' are ignored.
package keyfile

import (
	"cmp"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/fieldgw/fieldgw/formats/text"
	"github.com/fieldgw/fieldgw/internal/filekind"
)

const (
	// MaxKeys is the most keys in one file. More than one serve to change a key
	// without a pause.
	MaxKeys = 4
	// MaxSize is the longest key file, in bytes.
	MaxSize = 16 << 10
)

// Key is a shared secret. It prints as a placeholder.
type Key [32]byte

// Format implements fmt.Formatter.
func (Key) Format(f fmt.State, _ rune) { _, _ = f.Write([]byte("(key)")) }

// MarshalText keeps the key out of JSON and structured logs.
func (Key) MarshalText() ([]byte, error) { return []byte("(key)"), nil }

// Create writes a new random key to a file that only its owner can read. It never
// replaces a file.
func Create(path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists and is left as it is; remove it first, or choose another name", path)
	} else if err != nil {
		return err
	}
	var key Key
	_, _ = rand.Read(key[:]) // it never fails
	_, err = file.WriteString(hex.EncodeToString(key[:]) + "\n")
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		_ = os.Remove(path) // half a key is worse than none
	}
	return err
}

// Parse returns the keys in a file's content, at least one. Its errors quote
// nothing of the content.
func Parse(content []byte) ([]Key, error) {
	var keys []Key
	for i, line := range strings.Split(text.Decode(content), "\n") {
		line, _, _ = strings.Cut(line, "#")
		if line = strings.Trim(strings.TrimSpace(line), "\uFEFF"); line == "" {
			continue
		}
		raw, err := hex.DecodeString(line)
		switch {
		case err != nil || len(raw) != len(Key{}):
			return nil, cmp.Or(filekind.Mismatch(content, filekind.Key), fmt.Errorf("line %d is not a key of 64 hexadecimal digits", i+1))
		case Key(raw) == Key{}:
			return nil, fmt.Errorf("the key on line %d is all zeros", i+1)
		case len(keys) == MaxKeys:
			return nil, fmt.Errorf("it holds more than %d keys", MaxKeys)
		}
		keys = append(keys, Key(raw))
	}
	if len(keys) == 0 {
		return nil, errors.New("it holds no key")
	}
	return keys, nil
}
