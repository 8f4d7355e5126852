// Package starter writes a first config for a job, from what it finds on the box and what
// the user answers.
package starter

import (
	"bufio"
	"bytes"
	"cmp"
	"embed"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"text/template"

	"github.com/fieldgw/fieldgw/formats/keyfile"
	"github.com/fieldgw/fieldgw/internal/text/plain"
)

// Dialog asks a person. A nil *Dialog has nobody to ask.
type Dialog struct {
	In  *bufio.Reader
	Out io.Writer
}

// ask repeats a question until accept takes the answer.
func (d *Dialog) ask(question, offer string, accept func(string) error) error {
	if offer != "" {
		question += " [" + plain.Text(offer) + "]"
	}
	for {
		fmt.Fprintf(d.Out, "%s: ", question)
		line, err := d.In.ReadString('\n')
		if err != nil {
			fmt.Fprintln(d.Out)
			return errors.New("no answer was given, and nothing was written")
		}
		if err = accept(cmp.Or(strings.TrimSpace(line), offer)); err == nil {
			return nil
		}
		fmt.Fprintln(d.Out, " ", plain.Text(err.Error()))
	}
}

// ChooseJob asks what the config is to do.
func (d *Dialog) ChooseJob() (job Job, err error) {
	fmt.Fprintf(d.Out, "What should this gateway do?\n%s", JobList())
	err = d.ask("Job", "", func(answer string) (err error) {
		job, err = JobNamed(answer)
		return err
	})
	return job, err
}

// JobList has a line for each job.
func JobList() string {
	var list strings.Builder
	for i, job := range Jobs {
		fmt.Fprintf(&list, "  %d  %-16s  %s\n", i+1, job.Name, job.Summary)
	}
	return list.String()
}

// Complete returns all of a job's settings: those given, and then what the user answers or
// the box suggests.
func Complete(job Job, box Box, given Answers, dialog *Dialog) (Answers, error) {
	known := maps.Clone(given)
	known["job"] = job.Name
	for _, s := range Settings {
		if !job.Uses(s.Name) {
			continue
		}
		offer, devices := "", []Device(nil)
		if s.offer != nil {
			offer, devices = s.offer(box, known)
		}
		take := func(value string) (err error) {
			switch {
			case value == "" && !s.optional:
				return fmt.Errorf("give %s", s.About)
			case value != plain.Text(value):
				return errors.New("it holds a control character")
			case value != "" && s.accept != nil:
				value, err = s.accept(value, known)
			}
			known[s.Name] = value
			return err
		}
		if _, isGiven := given[s.Name]; dialog != nil && !isGiven && slices.Contains(job.settings, s.Name) {
			fmt.Fprint(dialog.Out, onThisBox(s.Name, devices, "\n"))
			if err := dialog.ask(strings.ToUpper(s.About[:1])+s.About[1:], offer, take); err != nil {
				return nil, err
			}
		} else if err := take(cmp.Or(given[s.Name], offer)); err != nil {
			return nil, fmt.Errorf("--%s: %w. %s", s.Name, err, onThisBox(s.Name, devices, ""))
		}
	}
	return known, nil
}

func onThisBox(setting string, devices []Device, end string) string {
	var names []string
	for _, d := range devices {
		if d.Note != "" {
			d.Name += " (" + d.Note + ")"
		}
		names = append(names, plain.Text(d.Name))
	}
	switch {
	case names != nil:
		return "This box has " + strings.Join(names, ", ") + "." + end
	case setting == "other-can":
		return "This box has no second one at present." + end
	case setting == "can" || setting == "serial":
		return "This box has none at present; is the adapter plugged in?" + end
	}
	return ""
}

//go:embed jobs
var jobFiles embed.FS

var bareKey = regexp.MustCompile(`^[\w-]+$`)

func render(job string, known Answers) ([]byte, error) {
	templates, err := template.New("").Option("missingkey=zero").Funcs(template.FuncMap{
		"quote": strconv.QuoteToGraphic,
		"key": func(name string) string {
			if bareKey.MatchString(name) {
				return name
			}
			return strconv.Quote(name)
		},
	}).ParseFS(jobFiles, "jobs/*")
	if err != nil {
		return nil, err
	}
	values := map[string]string{}
	for name, value := range known {
		values[strings.ReplaceAll(name, "-", "_")] = value
	}
	var text bytes.Buffer
	err = templates.ExecuteTemplate(&text, job+".tmpl", values)
	return append(bytes.TrimSpace(text.Bytes()), '\n'), err
}

// Written names the files that were made.
type Written struct {
	// Config is this box's, and PeerConfig the second box's, if any.
	Config, PeerConfig, Key string
}

// Write puts a job's files into a folder, and has check look at each config. It replaces
// no file, and leaves none behind if it fails.
func Write(dir string, known Answers, check func(path string) error) (w Written, err error) {
	w.Config = filepath.Join(dir, "fieldgw.toml")
	ends := map[string]Answers{w.Config: known}
	if known["job"] == "link" {
		w = Written{filepath.Join(dir, known["name"]+".toml"), filepath.Join(dir, known["peer"]+".toml"), filepath.Join(dir, "link.key")}
		here, there := maps.Clone(known), maps.Clone(known)
		_, port, _ := net.SplitHostPort(known["address"]) // it was joined by Complete
		here["key"], here["listen"] = filepath.Base(w.Key), ":"+port
		there["key"], there["name"], there["peer"], there["can"] = here["key"], known["peer"], known["name"], known["peer-can"]
		ends = map[string]Answers{w.Config: here, w.PeerConfig: there}
	}
	var made []string
	defer func() {
		for i := 0; err != nil && i < len(made); i++ {
			_ = os.Remove(made[i]) // err says more
		}
	}()
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return w, err
	}
	if w.Key != "" {
		if err := keyfile.Create(w.Key); err != nil {
			return w, err
		}
		made = append(made, w.Key)
	}
	for _, path := range slices.Sorted(maps.Keys(ends)) {
		text, err := render(known["job"], ends[path])
		if err != nil {
			return w, err
		}
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
		if errors.Is(err, fs.ErrExist) {
			return w, fmt.Errorf("%s exists and is left as it is; remove it first, or choose another folder with --dir", path)
		} else if err != nil {
			return w, err
		}
		made = append(made, path)
		_, err = file.Write(text)
		if err = errors.Join(err, file.Close()); err != nil {
			return w, err
		} else if err := check(path); err != nil {
			return w, err
		}
	}
	return w, nil
}
