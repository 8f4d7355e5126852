package admin

import (
	"fmt"
	"net/http"
	"slices"

	"github.com/fieldgw/fieldgw/sdk/match"
)

type valueRow struct {
	*Value
	// Key tells apart the same signal at two ports, or from two senders.
	Key string `json:"key"`
	// Text has all 64 bits, which a browser's numbers do not.
	Text string `json:"text"`
}

func (r valueRow) terms() ([]string, string) {
	return []string{r.Name, r.Message, r.Signal, r.Port, r.Quality}, r.Label
}

func (r valueRow) holds(ids match.Term) bool { return mentions(r.Name, ids) }

// values also gives the plotted ones, which may be on another page of the table.
func (p *page) values(r *http.Request) (any, error) {
	values, err := p.board.Read(r.Context(), nil)
	if err != nil {
		return nil, err
	}
	chosen, rows, plotted := r.URL.Query()["plot"], make([]valueRow, len(values)), []valueRow{}
	for i := range values {
		v := &values[i]
		if rows[i] = (valueRow{Value: v, Key: v.Name + " " + v.Port + " " + v.Dir}); v.Src != nil {
			rows[i].Key += fmt.Sprint(" ", *v.Src)
		}
		if slices.Contains(chosen, rows[i].Key) {
			plotted = append(plotted, rows[i])
		}
	}
	table := search(r, rows)
	for i, row := range table.Rows {
		if row.Value.Value != nil {
			text, _ := row.Value.Value.AppendText(nil) // it never fails
			table.Rows[i].Text = string(text)
		}
	}
	return map[string]any{"table": table, "plotted": plotted}, nil
}
