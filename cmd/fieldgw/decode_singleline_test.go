package main

import (
	"bytes"
	"strings"
	"testing"
)

func TestDecodeSingleLine(t *testing.T) {
	for _, c := range []struct {
		args, want string
		exit       int
	}{
		{args: "47 53 80 01 3C A5", want: "reply to the master from slave 0x47\nvalues   analog 60 (0x3C), digital 10100101 (0xA5)\necho     analog 128"},
		{args: "--levels 1000111010 1010011010 1111111110 1111111110 1111111100 1011111110", want: "bytes    47 4D 00 00 80 01"},
		{args: "--levels 1 11100010 11001010 11111111 11111111 11111111 11111111 0", want: "read as  raw50"},
		{args: "--edges 0,1667,2917,3333,3750,4167,4583,5417,6250,6667,16667,17500", want: "bytes    47 4D 00 00 80 01"},
		{args: "47 53 80 01 3C", want: "a frame has 6 bytes, and this has 5", exit: 1},
		{args: "FF 53 80 01 3C A5", want: "the address is 0xFF", exit: 1},
		{args: "47 54 80 01 3C A5", want: "the direction is 0x54", exit: 1},
		{args: "--levels 1000111010", want: "there are 10 levels", exit: 1},
		{args: "--coding raw50 --edges 5,1", want: "not in order", exit: 1},
		{args: "--edges 0,NaN", want: "not a time in microseconds", exit: 2},
		{args: "--coding manchester --levels 1", want: "use uart or raw50", exit: 2},
	} {
		var out bytes.Buffer
		exit := execute(t.Context(), strings.Fields("decode singleline "+c.args), &out, &out)
		if exit != c.exit || !strings.Contains(out.String(), c.want) {
			t.Errorf("%s: exit %d, want %d with %q:\n%s", c.args, exit, c.exit, c.want, &out)
		}
	}
}
