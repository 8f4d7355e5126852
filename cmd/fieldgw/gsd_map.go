package main

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/sdk"
)

// mappedSignal is one signal's place in an image. An image without signals has one without a name.
type mappedSignal struct {
	Port   string `json:"port"`
	Image  string `json:"image"`
	ID     uint32 `json:"id"`
	Byte   int    `json:"byte"`
	Bit    int    `json:"bit"`
	Bits   int    `json:"bits"`
	Type   string `json:"type"`
	Signal string `json:"signal,omitempty"`
	Part   string `json:"part,omitempty"`
}

func signalMap(c *config.Config, ports ...*config.Port) []mappedSignal {
	all := []mappedSignal{}
	for _, port := range ports {
		for _, layout := range c.Library.Layouts(port.Name, &port.Setup.Info) {
			if len(layout.Signals) == 0 {
				all = append(all, mappedSignal{Port: port.Name, Image: layout.Name, ID: layout.ID, Bits: 8 * layout.Size, Type: counted(layout.Size, "byte")})
			}
			for _, s := range slices.SortedStableFunc(slices.Values(layout.Signals), func(a, b sdk.Signal) int { return 8*(a.At-b.At) + a.Bit - b.Bit }) {
				all = append(all, mappedSignal{port.Name, layout.Name, layout.ID, s.At, s.Bit, s.Bits, plcType(s), s.Name, s.Part})
			}
		}
	}
	return all
}

// plcType returns the type as IEC 61131-3 names it.
func plcType(s sdk.Signal) string {
	size, whole := map[int]string{8: "S", 16: "", 32: "D", 64: "L"}[s.Bits]
	switch {
	case s.Bits == 1:
		return "BOOL"
	case !whole || s.Bit != 0:
		return counted(s.Bits, "bit")
	case s.Type == "float":
		return strings.TrimPrefix(size, "D") + "REAL"
	case s.Type == "signed":
		return size + "INT"
	}
	return "U" + size + "INT"
}

func (s *mappedSignal) offset() string {
	if s.Bits%8 != 0 || s.Bit != 0 {
		return fmt.Sprintf("%d.%d", s.Byte, s.Bit)
	}
	return fmt.Sprint(s.Byte)
}

func printSignalMap(w io.Writer, signals []mappedSignal) {
	var rows [][]any
	for _, s := range signals {
		rows = append(rows, []any{s.Port, s.Image, fmt.Sprintf("0x%X", s.ID), s.offset(), s.Type, s.Signal, s.Part})
	}
	printTable(w, []string{"PORT", "IMAGE", "ID", "BYTE", "TYPE", "SIGNAL", "BELONGS TO"}, rows)
}

func mapAsComments(signals []mappedSignal) []string {
	var rows [][]any
	for _, s := range signals {
		if _, image, _ := strings.Cut(s.Image, "."); s.Signal != "" {
			rows = append(rows, []any{image, s.offset(), s.Type, s.Signal, s.Part})
		}
	}
	if len(rows) == 0 {
		return nil
	}
	var table strings.Builder
	table.WriteString("Signal map. Inputs go to the PLC. Numbers have their high byte first.\n")
	printTable(&table, []string{"IMAGE", "BYTE", "TYPE", "SIGNAL", "BELONGS TO"}, rows)
	return strings.Split(strings.TrimSuffix(table.String(), "\n"), "\n")
}
