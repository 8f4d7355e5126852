package config

import (
	"strconv"
	"strings"
)

// lineNode knows where a key or an array's element stands, and how its value was typed.
// The decoder tells neither.
type lineNode struct {
	line     int
	typed    string // a number, a date, true or false
	children map[string]*lineNode
	items    []lineNode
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

func (n *lineNode) addItem(line int) *lineNode {
	n.items = append(n.items, lineNode{line: line})
	return &n.items[len(n.items)-1]
}

// find returns the node at the path, or at as much of it as the file has.
func (n *lineNode) find(path []string) *lineNode {
	for _, key := range path {
		if n.children[key] != nil {
			n = n.children[key]
		} else if i, err := strconv.Atoi(strings.Trim(key, "[]")); err == nil && i >= 0 && i < len(n.items) {
			n = &n.items[i]
		} else {
			break
		}
	}
	return n
}
