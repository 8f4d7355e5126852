package main

import (
	"encoding/json"
	"os"
	"strings"
	"testing"
)

func runOffline(t *testing.T, line string) (stdout, stderr string, status int) {
	var out, complaints strings.Builder
	status = execute(t.Context(), strings.Fields(strings.ReplaceAll(line, " configs/", " ../../configs/")), &out, &complaints)
	return out.String(), complaints.String(), status
}

// What the pages show after a prompt is what the commands print.
func TestOfflineExamplesInTheDocs(t *testing.T) {
	for _, page := range []string{"replay", "signals", "j1939", "canopen", "analysis"} {
		text, err := os.ReadFile("../../docs/reference/" + page + ".md")
		if err != nil {
			t.Fatal(err)
		}
		examples := strings.Split(string(text), "```console\n$ fieldgw ")[1:]
		for _, example := range examples {
			example, _, _ = strings.Cut(example, "```")
			line, want, _ := strings.Cut(example, "\n")
			want, _, abridged := strings.Cut(want, "...\n")
			stdout, stderr, status := runOffline(t, line)
			if got := stdout + stderr; status != 0 || !strings.HasPrefix(got, want) || !abridged && got != want {
				t.Errorf("%s: status %d\n%s", line, status, got)
			}
		}
		if len(examples) == 0 {
			t.Errorf("%s.md has no example", page)
		}
	}
}

func TestOfflineCommandsSayNo(t *testing.T) {
	const dbc, config = " --dbc configs/signals/vehicle.dbc", " configs/signals/bench.toml"
	for line, want := range map[string]struct {
		status int
		text   string
	}{
		"decode can 7FF#00" + dbc:                                   {1, "no message with the identifier"},
		"decode can 100#C012" + dbc:                                 {1, "the frame has 2 bytes"},
		"decode can 100" + dbc:                                      {2, "no '#'"},
		"analyze" + dbc:                                             {2, "give --bitrate"},
		"analyze --bitrate 500" + dbc:                               {2, "is in bit/s"},
		"analyze --bitrate 20000" + dbc:                             {1, "overloaded"},
		"analyze" + config + dbc:                                    {2, "either configs or --dbc"},
		"analyze" + config + config:                                 {1, "are both the gateway"},
		"replay" + config + " configs/signals/drive.txt":            {2, "say with --port"},
		"replay" + config + " configs/signals/drive.txt --port veh": {2, `unknown port "veh"`},
		"replay" + config + config + " --port vehicle":              {1, "this is a fieldgw config"},
	} {
		if stdout, stderr, status := runOffline(t, line); status != want.status || !strings.Contains(stdout+stderr, want.text) {
			t.Errorf("%s: status %d\n%s%s", line, status, stdout, stderr)
		}
	}
}

func TestOfflineJSON(t *testing.T) {
	var got struct {
		Message  string
		Signals  map[string]float64
		Messages []struct {
			ID       int
			Response *float64 `json:"response_us"`
		}
	}
	for _, line := range []string{"decode can 080#F501", "analyze --bitrate 25000"} {
		stdout, stderr, _ := runOffline(t, line+" --json --dbc configs/signals/vehicle.dbc")
		if err := json.Unmarshal([]byte(stdout), &got); err != nil {
			t.Fatal(err, stderr)
		}
	}
	if got.Message != "Brakes" || got.Signals["Pressure"] != 50.1 || got.Messages[0].ID != 0x80 || *got.Messages[0].Response != 8400 || got.Messages[2].Response != nil {
		t.Errorf("%+v", got)
	}
}
