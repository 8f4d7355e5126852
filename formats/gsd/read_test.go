package gsd

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

const sound = `#Profibus_DP
Ident_Number = 1
Modular_Station = 1
Module = "6ES7 131-4BD01-0AA0  4DI" 0x10
1
EndModule
Module = "6ES7 131-4BD01-0AA0* 4DI" 0x00
2
EndModule
Module = "Relay" 0x20
3
Info_Text = "two contacts, 750-512"
EndModule
Module = "6ES7 132-4BD0*-0AA0  4DO" 0x20
EndModule
`

func readText(t *testing.T, text string) *Device {
	t.Helper()
	d, err := Read([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func TestAMistakeCostsOnlyItsStatementOrItsModuleAndIsListed(t *testing.T) {
	const module = "Module = \"odd\" 0x10\n%s\nEndModule"
	for odd, want := range map[string]struct {
		words   string
		spoiled bool
	}{
		"Max_Module = many":                                 {`line 16: in "Max_Module = many"`, false},
		`Unit_Diag_Bit(x) = "text"`:                         {"where a number belongs", false},
		"*** chapter 2 ***":                                 {"a comment begins with a semicolon", false},
		"\x01\x02\x00\x03\x04\x05":                          {"line 16: the line holds binary data", false},
		`Slot(1) = "s" 7 8-9`:                               {"only modules that the file does not have", false},
		"Module = \"odd\" 0x1G\nEndModule":                  {`found "0x1g"`, true},
		fmt.Sprintf(module, "0x11, 0x12"):                   {"must end in a backslash", true},
		fmt.Sprintf(module, "Preset = yes"):                 {"where a number belongs", true},
		fmt.Sprintf(module, "Ext_User_Prm_Data_Ref(0) = 9"): {"no complete ExtUserPrmData", true},
		"ExtUserPrmData = 9 \"p\"\nBit(9) 0 0-1\nEndExtUserPrmData\n" + fmt.Sprintf(module, "Ext_User_Prm_Data_Ref(0)=9"): {"9 is outside 0 to 7", true},
	} {
		d := readText(t, sound+odd+"\nFail_Safe = 1")
		last := d.Modules[len(d.Modules)-1]
		if len(d.Skipped) != 1 || !strings.Contains(d.Skipped[0].Error(), want.words) || (last.Parameters.Err != nil) != want.spoiled ||
			d.Modules[0].Parameters.Err != nil || d.Parameters.Err != nil || !d.FailSafe || len(d.Diagnoses) > 0 {
			t.Errorf("%q: skipped %v; the last module has %v", odd, d.Skipped, last.Parameters.Err)
		}
	}
	equal(t, "unused", readText(t, sound+"Ext_User_Prm_Dat_Ref(0) = 1\n24V_Pins = 0").Unused, "map[24v_pins:1 ext_user_prm_dat_ref:1]")
}

func TestWhatIsOfNoUseIsRefusedWithItsCause(t *testing.T) {
	for text, want := range map[string]string{
		`<?xml version="1.0"?><ISO15745Profile xmlns="http://www.profibus.com/GSDML/2003/11/DeviceProfile">`: "PROFINET device description (GSDML)",
		"PK\x03\x04\x14\x00\x00\x00":        "this is no GSD file",
		"":                                  "this is no GSD file",
		sound + "Ident_Number = x":          "where a number belongs",
		sound + strings.Repeat("?\n", 5000): "more than 1000 mistakes",
	} {
		if _, err := Read([]byte(text)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), `\x`) {
			t.Errorf("%.30q: got %v, want %s", text, err, want)
		}
	}
}

func TestAnOrderNumberFindsItsModuleAndANearMissGetsSuggestions(t *testing.T) {
	d := readText(t, sound)
	for name, want := range map[string]string{
		"6es7131-4bd01-0aa0":  "6ES7 131-4BD01-0AA0  4DI",
		"750512":              "Relay",
		"6ES7 132-4BD02-0AA0": "6ES7 132-4BD0*-0AA0  4DO",
		"6ES7 131-4BD01":      `2 modules have the order number`,
		"750-51":              `the GSD file has no module "750-51"`,
		"6ES7 131-4BD81-0AA0": `did you mean "6ES7 131-4BD01-0AA0 4DI" or "6ES7 131-4BD01-0AA0* 4DI"?`,
	} {
		m, err := d.Module(name)
		if err == nil && m.Name != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, %v", name, m, err)
		}
	}
	equal(t, "found", []int{len(d.Search("4di")), len(d.Search("CONTACTS two")), len(d.Search("")), len(d.Search("4AI"))}, "[2 1 4 0]")
}

func TestModulesAreFoundForAConfiguration(t *testing.T) {
	d := readText(t, sound+"Module = \"both\" 0x10,0x30\nEndModule")
	for cfg, want := range map[string]string{"\x10\x00": "[1 2] false", "\x20": "[3] true", "\x10\x30": "[0] false", "\x10\x31": "[] false"} {
		modules, ambiguous := d.ModulesOf([]byte(cfg))
		references := []int{}
		for _, m := range modules {
			references = append(references, m.Reference)
		}
		equal(t, fmt.Sprintf("% X", cfg), fmt.Sprint(references, ambiguous), want)
	}
}

func TestDPV1KeywordsAreWrittenAndReadBack(t *testing.T) {
	v1 := V1{Supported: true, ReadWrite: true, MaxRecord: 64, ResponseTimeout: 3 * time.Second, Alarms: 0x60, Identification: true}
	d := readText(t, string((&Device{V1: v1, Modular: true, FirstSlot: 4, MaxInputs: 1, Parameters: Block{Constant: []byte{0x80, 0, 0}},
		Modules: []*Module{{Name: "m", Config: []byte{0x10}, Reference: 7, Preset: true}}, TypedDiagnoses: map[int][]Diagnosis{0x81: {{24, 24, 1, "text"}}}}).Text()))
	if d.V1 != v1 || len(d.Skipped) > 0 {
		t.Errorf("got %+v, skipping %v", d.V1, d.Skipped)
	}
	equal(t, "rest", []any{d.FirstSlot, d.MaxData, d.Modules[0].Reference, d.Modules[0].Preset, d.TypedTexts([]byte{0x81, 0, 0, 1})}, "[4 1 7 true [text]]")
}
