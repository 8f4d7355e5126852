package config

import (
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

const maxDepth = 32

// lineIndex knows the line of every key and array element. It takes a second parser,
// because the decoder gives no positions for what it has accepted.
type lineIndex struct {
	root      lineNode
	lineEnds  []int
	tooDeepAt int
}

type lineNode struct {
	line     int
	elements int // of an array of tables
	children map[string]*lineNode
}

func (n *lineNode) child(key string, line int) *lineNode {
	if n.children[key] == nil {
		if n.children == nil {
			n.children = map[string]*lineNode{}
		}
		n.children[key] = &lineNode{line: line}
	}
	return n.children[key]
}

func elementKey(i int) string { return "[" + strconv.Itoa(i) + "]" }

// indexLines reads as far as the syntax is good; the decoder reports the rest.
func indexLines(source string) *lineIndex {
	x := &lineIndex{}
	for i := range len(source) {
		if source[i] == '\n' {
			x.lineEnds = append(x.lineEnds, i)
		}
	}
	var parser unstable.Parser
	parser.Reset([]byte(source))
	table, depth, line := &x.root, 0, 1
	for x.tooDeepAt == 0 && parser.NextExpression() {
		switch e := parser.Expression(); e.Kind {
		case unstable.KeyValue:
			line = x.keyValue(table, depth, e)
		case unstable.Table, unstable.ArrayTable:
			table, depth, line = x.descend(&x.root, 0, e.Key())
			if table.line = line; e.Kind == unstable.ArrayTable {
				table.elements++
				table = table.child(elementKey(table.elements-1), line)
			}
		}
	}
	if err := parser.Error(); err != nil && strings.Contains(err.Error(), "nested") {
		x.tooDeepAt = line
	}
	return x
}

func (x *lineIndex) lineOf(node *unstable.Node) int {
	before, _ := slices.BinarySearch(x.lineEnds, int(node.Raw.Offset))
	return before + 1
}

// descend follows a dotted key, through the latest element of any array of tables.
func (x *lineIndex) descend(n *lineNode, depth int, keys unstable.Iterator) (_ *lineNode, _, line int) {
	for keys.Next() && x.tooDeepAt == 0 {
		if n.elements > 0 {
			n = n.children[elementKey(n.elements-1)]
		}
		line = x.lineOf(keys.Node())
		n = n.child(string(keys.Node().Data), line)
		if depth++; depth > maxDepth {
			x.tooDeepAt = line
		}
	}
	return n, depth, line
}

func (x *lineIndex) keyValue(table *lineNode, depth int, e *unstable.Node) int {
	n, depth, line := x.descend(table, depth, e.Key())
	x.value(n, depth, e.Value())
	return line
}

func (x *lineIndex) value(n *lineNode, depth int, value *unstable.Node) {
	if depth > maxDepth {
		x.tooDeepAt = n.line
		return
	}
	for i, items := 0, value.Children(); items.Next() && x.tooDeepAt == 0; i++ {
		if item := items.Node(); value.Kind == unstable.InlineTable {
			x.keyValue(n, depth, item)
		} else if item.Raw.Length == 0 { // an array has no position of its own
			x.value(n.child(elementKey(i), n.line), depth+1, item)
		} else {
			x.value(n.child(elementKey(i), x.lineOf(item)), depth+1, item)
		}
	}
}

// find returns the node at the path, or at as much of it as the file has.
func (n *lineNode) find(path []string) *lineNode {
	for _, key := range path {
		if n.children[key] == nil {
			break
		}
		n = n.children[key]
	}
	return n
}
