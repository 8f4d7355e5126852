package admin

import (
	"embed"
	"io/fs"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/internal/board"
	"github.com/fieldgw/fieldgw/core/internal/watch"
	"github.com/fieldgw/fieldgw/sdk/match"
)

//go:embed page
var pageFiles embed.FS

// page answers the status page's own requests, under /page/. They may change with the page.
//
// Every answer is short and comes at once. A browser opens only six connections to one host,
// so a page that kept one open would leave none for a further tab. Searching and paging are
// done here, so that a large gateway costs the browser no more than a small one.
type page struct {
	gateway *gateway.Gateway
	history history
	monitor *watch.Monitor
	board   *board.Board
	table   tableCache
}

func (s *Server) webRoutes(g *gateway.Gateway) http.Handler {
	p := &page{gateway: g, monitor: watch.NewMonitor(g), board: s.values}
	s.every(sampleEvery, func() bool { return p.history.take(g) == nil })
	mux := s.readOnlyRoutes(g, maxWebStreams)
	for name, serve := range map[string]func(*http.Request) (any, error){
		"pulse": p.pulse, "health": p.health, "journal": p.journal, "why": p.why, "stops": p.stops,
		"rules": p.rules, "table": p.entries, "frames": p.frames, "identifiers": p.identifiers, "values": p.values,
	} {
		mux.Handle("GET /page/"+name, answer(serve))
	}
	files, _ := fs.Sub(pageFiles, "page") // the name is valid
	mux.Handle("GET /", http.FileServerFS(files))
	return mux
}

const pageSize = 25

// paged is one page of a table's rows.
type paged[T any] struct {
	Rows []T `json:"rows"`
	// First is the position of the first row among the Total that were found.
	First int `json:"first"`
	Total int `json:"total"`
}

// pageOf gives the last page for a number past it, as a table may have shrunk.
func pageOf(r *http.Request, total int) (from, to int) {
	number, _ := strconv.Atoi(r.FormValue("page")) // anything else is the first
	size, _ := strconv.Atoi(r.FormValue("size"))
	if size < 1 || size > pageSize {
		size = pageSize
	}
	from = size * max(0, min(number, (total-1)/size))
	return from, min(total, from+size)
}

// searchable is a row of a table.
type searchable interface {
	// names are the ports, rules and other words that the row is about, and text is all else.
	terms() (names []string, text string)
	// holds reports whether the row is about any of these identifiers.
	holds(ids match.Term) bool
}

// search returns the asked page of the rows that every word of the search finds. A word
// that is a whole name in some row finds only that name, so can1 does not find can10.
func search[T searchable](r *http.Request, rows []T) paged[T] {
	const mostWords = 8
	words := strings.Fields(strings.ToLower(r.FormValue("search")))
	all := rows
	for _, word := range words[:min(len(words), mostWords)] {
		named := func(row T) bool {
			names, _ := row.terms()
			return slices.ContainsFunc(names, func(name string) bool { return watch.At(strings.ToLower(name), word) })
		}
		finds := func(row T) bool {
			names, text := row.terms()
			return strings.Contains(strings.ToLower(strings.Join(names, " ")+" "+text), word)
		}
		if ids, err := watch.ParseIDs(word); slices.ContainsFunc(all, named) {
			finds = named
		} else if err == nil && (strings.ContainsAny(word, "0123456789") || !slices.ContainsFunc(all, finds)) { // "bed" may be a word
			finds = func(row T) bool { return row.holds(ids) }
		}
		var found []T
		for _, row := range rows {
			if finds(row) {
				found = append(found, row)
			}
		}
		rows = found
	}
	from, to := pageOf(r, len(rows))
	return paged[T]{append([]T{}, rows[from:to]...), from, len(rows)}
}

// mentions is holds for a row of text, in which a number is found as it is written.
func mentions(text string, ids match.Term) bool {
	return strings.Contains(strings.ToLower(text), strconv.FormatUint(uint64(ids.Low), 16))
}
