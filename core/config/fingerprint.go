package config

import (
	"crypto/sha256"
	"fmt"
	"hash"
	"reflect"
	"slices"
	"strings"
)

// prints makes fingerprints of all that values lead to, and works out only once what several share.
// Steps that have just been read so show whether a change of the messages has touched them.
type prints map[reference]string

type reference struct {
	kind    reflect.Type
	address uintptr
}

func (p prints) of(v reflect.Value) string {
	digest := sha256.New()
	p.write(digest, v)
	return string(digest.Sum(nil))
}

func (p prints) write(digest hash.Hash, v reflect.Value) {
	switch v.Kind() {
	case reflect.Pointer:
		key := reference{v.Type(), v.Pointer()}
		if _, known := p[key]; !known && !v.IsNil() {
			p[key] = "a cycle"
			p[key] = p.of(v.Elem())
		}
		fmt.Fprintf(digest, "*%s", p[key])
	case reflect.Interface:
		if !v.IsNil() {
			fmt.Fprint(digest, v.Elem().Type())
			p.write(digest, v.Elem())
		}
	case reflect.Struct:
		for i := range v.NumField() {
			if v.Type().Field(i).Name != "Line" { // where a file says it changes nothing
				p.write(digest, v.Field(i))
			}
		}
	case reflect.Slice, reflect.Array:
		fmt.Fprintf(digest, "[%d", v.Len())
		for i := range v.Len() {
			p.write(digest, v.Index(i))
		}
	case reflect.Map:
		p.writeMap(digest, v)
	case reflect.Func, reflect.Chan, reflect.UnsafePointer: // the step's own table says what these do
	default:
		fmt.Fprintf(digest, "%#v,", v)
	}
}

// writeMap visits the values in the order of the keys, so that a cycle is always cut at the same place.
func (p prints) writeMap(digest hash.Hash, v reflect.Value) {
	type entry struct {
		key   string
		value reflect.Value
	}
	var entries []entry
	for key, value := range v.Seq2() {
		entries = append(entries, entry{p.of(key), value})
	}
	slices.SortFunc(entries, func(a, b entry) int { return strings.Compare(a.key, b.key) })
	for _, e := range entries {
		fmt.Fprintf(digest, "{%s", e.key)
		p.write(digest, e.value)
	}
}
