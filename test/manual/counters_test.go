package manual

import (
	"go/ast"
	"go/parser"
	"go/token"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// The names that the product counts under are found in its source: from each place that
// counts, back through variables, parameters and results to the texts.
var (
	countingCalls = []string{"DropRx", "Drop", "Filter", "Count", "count", "Refusal"}
	countingMaps  = []string{"Gauges", "Counters", "Dropped", "Events", "RxDropped", "TxDropped"}
	countingTypes = []string{"Fault", "Refusal"} // their constants are reasons
	fates         = []string{"forwarded", "filtered", "dropped"}
	counterName   = regexp.MustCompile(`^[a-z][a-z0-9]*(_[a-z0-9]+)*$`)
	product       = regexp.MustCompile(`^(drivers/\w+/(link/|canbus/)?|core/\w+|sdk)`)
	testAid       = regexp.MustCompile(`test/|_test\.go$|/fake/`)
)

// area is the source of one driver or package.
type area struct {
	files []*ast.File
	seen  map[ast.Expr]bool
	names map[string]bool
}

// nameOf returns the last name in x, x.y or x.y(...).
func nameOf(e ast.Expr) string {
	switch e := e.(type) {
	case *ast.Ident:
		return e.Name
	case *ast.SelectorExpr:
		return e.Sel.Name
	case *ast.CallExpr:
		return nameOf(e.Fun)
	}
	return ""
}

// each visits every node, with the function that it stands in.
func (a *area) each(visit func(n ast.Node, in *ast.FuncDecl)) {
	for _, file := range a.files {
		for _, declaration := range file.Decls {
			in, _ := declaration.(*ast.FuncDecl)
			for n := range ast.Preorder(declaration) {
				visit(n, in)
			}
		}
	}
}

func (a *area) findCounting(n ast.Node, in *ast.FuncDecl) {
	switch n := n.(type) {
	case *ast.CallExpr:
		if on, ok := n.Fun.(*ast.SelectorExpr); ok && (nameOf(on.X) == "strings" || nameOf(on.X) == "bytes") {
			return
		} else if slices.Contains(countingCalls, nameOf(n)) && len(n.Args) > 0 {
			a.follow(n.Args[0], in)
		}
	case *ast.IndexExpr:
		if slices.Contains(countingMaps, nameOf(n.X)) {
			a.follow(n.Index, in)
		}
	case *ast.CompositeLit:
		for _, element := range n.Elts {
			if pair, ok := element.(*ast.KeyValueExpr); ok && isCounts(n.Type) {
				a.follow(pair.Key, in)
			}
		}
	case *ast.ValueSpec:
		if slices.Contains(countingTypes, nameOf(n.Type)) && len(n.Values) > 0 {
			a.follow(n.Values[0], in)
		}
	}
}

func isCounts(e ast.Expr) bool {
	m, isMap := e.(*ast.MapType)
	return nameOf(e) == "Counts" || isMap && nameOf(m.Value) == "uint64"
}

func (a *area) follow(e ast.Expr, in *ast.FuncDecl) {
	if e == nil || a.seen[e] {
		return
	}
	switch a.seen[e] = true; e := e.(type) {
	case *ast.BasicLit:
		if text, _ := strconv.Unquote(e.Value); counterName.MatchString(text) {
			a.names[text] = true
		}
	case *ast.IndexExpr:
		a.follow(e.X, in)
	case *ast.KeyValueExpr:
		a.follow(e.Value, in)
	case *ast.CompositeLit:
		for _, element := range e.Elts {
			a.follow(element, in)
		}
	case *ast.CallExpr:
		if nameOf(e) == "string" {
			a.follow(e.Args[0], in)
		}
		a.each(func(n ast.Node, callee *ast.FuncDecl) {
			if result, ok := n.(*ast.ReturnStmt); ok && callee != nil && callee.Name.Name == nameOf(e) && nameOf(e) != "Error" {
				for _, value := range result.Results {
					a.follow(value, callee)
				}
			}
		})
	case *ast.Ident, *ast.SelectorExpr:
		a.followName(e, in)
	}
}

func (a *area) followName(e ast.Expr, in *ast.FuncDecl) {
	name, position := nameOf(e), -1
	_, isField := e.(*ast.SelectorExpr)
	if in != nil && !isField {
		var parameters []*ast.Ident
		for _, field := range in.Type.Params.List {
			parameters = append(parameters, field.Names...)
		}
		position = slices.IndexFunc(parameters, func(p *ast.Ident) bool { return p.Name == name })
	}
	a.each(func(n ast.Node, other *ast.FuncDecl) {
		switch n := n.(type) {
		case *ast.ValueSpec:
			if i := slices.IndexFunc(n.Names, func(p *ast.Ident) bool { return p.Name == name }); i >= 0 && i < len(n.Values) && (other == nil || other == in) {
				a.follow(n.Values[i], other)
			}
		case *ast.AssignStmt:
			for i, target := range n.Lhs {
				if _, toField := target.(*ast.SelectorExpr); nameOf(target) == name && toField == isField && (isField || other == in) {
					a.follow(n.Rhs[min(i, len(n.Rhs)-1)], other)
				}
			}
		case *ast.CallExpr:
			if position >= 0 && position < len(n.Args) && nameOf(n) == in.Name.Name {
				a.follow(n.Args[position], other)
			}
		}
	})
}

// indexed returns the names in the first column of the index's tables.
func indexed(t *testing.T) map[string]bool {
	page, err := os.ReadFile(root + "/docs/reference/counters.md")
	if err != nil {
		t.Fatal(err)
	}
	names := map[string]bool{}
	for _, row := range regexp.MustCompile("(?m)^\\| (`[^|]*)\\|(.*)").FindAllStringSubmatch(string(page), -1) {
		if cells := strings.Split(row[2], " | "); len(cells) != 3 {
			t.Errorf("the row of %s must have a kind, a meaning and what to do", row[1])
		}
		for _, name := range regexp.MustCompile("`([a-z0-9_]+)`").FindAllStringSubmatch(row[1], -1) {
			names[name[1]] = true
		}
	}
	return names
}

func TestTheIndexOfCountersAgreesWithTheCode(t *testing.T) {
	areas, source := map[string]*area{}, strings.Builder{}
	for path, text := range readAll(t, ".go") {
		path, _ = filepath.Rel(root, path)
		name := product.FindString(path)
		if name == "" || testAid.MatchString(path) {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, text, parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		if areas[name] == nil {
			areas[name] = &area{seen: map[ast.Expr]bool{}, names: map[string]bool{}}
		}
		areas[name].files = append(areas[name].files, file)
		source.WriteString(text)
	}
	index, counted := indexed(t), map[string]bool{}
	for place, a := range areas {
		a.each(a.findCounting)
		for _, name := range slices.Sorted(maps.Keys(a.names)) {
			if counted[name] = true; !index[name] && !slices.Contains(fates, name) {
				t.Errorf("%s counts %s, and docs/reference/counters.md lacks it", place, name)
			}
		}
	}
	joined := regexp.MustCompile(`^data_|_(p50|p99|max)_us$`) // put together from two parts
	for name := range index {
		if !strings.Contains(source.String(), `"`+joined.ReplaceAllString(name, "")+`"`) {
			t.Errorf("docs/reference/counters.md has %s, and the code does not", name)
		}
	}
	if 10*len(counted) < 8*len(index) {
		t.Errorf("only %d of %d names were traced to where they are counted", len(counted), len(index))
	}
}
