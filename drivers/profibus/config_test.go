package profibus

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const (
	onLine  = "device = 'line'\nbaud = 19200\n"
	island  = "role = 'master'\naddress = 1\n[slave.x]\naddress = 5\ngsd = '../../formats/gsd/testdata/island.gsd'\n"
	asSlave = "role = 'slave'\n[slave.x]\n"
)

func TestMistakesInOptionsAreExplainedOnce(t *testing.T) {
	for options, want := range map[string]string{
		"":                                      `the key "role" is required`,
		"role = 'mastr'\naddress = 1":           `did you mean "master"?`,
		"role = 'master'":                       `the key "address" is required`,
		"role = 'slave'":                        "needs at least one table [port.test.slave.NAME]",
		"role = 'monitor'\nslot_bits = 50":      "from 75 to 16383",
		"role = 'master'\naddress = 8" + drive:  "8 is the master's own address",
		"role = 'master'\naddress = 8\nhsa = 7": "from 8 to 126",
		"role = 'master'\naddress = 1" + drive + "watchdog = '10ms'": "may run out between two polls",
		"role = 'master'\naddress = 1" + drive + "modules = ['a']":   "it needs gsd",
		"role = 'slave'" + drive + slaveTables(8):                    "the slave drive has address 8 too",
		"role = 'bridge'\nlocal = [8]\nremote = [8]":                 "8 is in local too",
		"role = 'bridge'\nhsa = 5":                                   "it needs address",
		"role = 'bridge'\nlocal = [8]":                               "its slaves cannot be offered",
		"role = 'bridge'\nmode = 'relay'":                            "raise slot_bits",
		asSlave + "address = 126\nident = 1\ninputs = 1":             "from 0 to 0x7D (125)",
		asSlave + "address = 1\nident = 1":                           "the slave has no data",
		asSlave + "address = 1\nident = 1\ninputs = 245":             "from 0 to 244",
		asSlave + "address = 1\nident = 1\nconfig = '40'":            "ends inside the module",
		asSlave + "address = 1\nident = 1\nconfig = '11'\ninputs=1":  "this makes 2 input and 0 output bytes",
		island:                                                       "the device is modular",
		island + "modules = ['2 AI 16 bits']":                        `did you mean "2 AI 16 bit"?`,
		island + "modules = ['Safe in']":                             "PROFIsafe",
		island + "modules = 'Head'\nident = 1":                       "the GSD file is for ident 0x0A1B",
		island + "modules = 'Head'\nsync=true":                       "has no Sync mode",
		island + "modules = ['Head', 'Head', 'Head', 'Head']":        "4 modules, and the device takes at most 3",
		island + "modules = 'Head'\nparameters.Range = '0..10 V'":    "allowed here: aus, 4..20 mA",
		island + "modules = 'Head'\nparameters.Offset = -1.5":        "it must be a whole number",
		strings.Replace(island, "testdata/island.gsd", "gsd.go", 1):  "line 1: this is no GSD file",
		strings.Replace(island, "testdata/island.gsd", "missing", 1): "no such file",
	} {
		if problems := sdktest.Check(t, Driver(), "test", onLine+options).Problems; len(problems) != 1 || !strings.Contains(problems[0].Message, want) {
			t.Errorf("%s\ngives %v, want %s", options, problems, want)
		}
	}
	for baud, want := range map[int]string{115200: "PROFIBUS has no rate of 115200 bit/s", 12000000: "its file lacks 12M_supp = 1", 1500000: "not known to work above 500000 bit/s"} {
		if got := fmt.Sprint(sdktest.Check(t, Driver(), "test", fmt.Sprintf("device = 'x'\nbaud = %d\n%smodules = 'Head'", baud, island)).Problems); !strings.Contains(got, want) {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestSlaveIsConfiguredByNames(t *testing.T) {
	setup := sdktest.Configure(t, Driver(), "test", onLine+island+`watchdog = "3s"
		parameters = { "Überwachung" = true, range = "4..20 mA" }
		modules = [{ name = "2 AI 16 bit", parameters = { "Limit#2" = 4294967295 } }]`)
	s := setup.Plan.(*plan).slaves[0]
	want := "88 96 02 0B 0A 1B 00 80 00 00 FB FF FE 01 02 03 04 FF FF FF FF 00 / 00 41 C1 07 / [{x 5 4}]"
	if got := fmt.Sprintf("% X / % X / %v", s.prm.Bytes(), s.cfg, setup.Info.Produces); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestMasterStartsOurSlaveFromOurGSD(t *testing.T) {
	bus := newWorld(t, 1).segment(500000, 4000)
	slave := bus.add("role = 'slave'\n[slave.big]\naddress = 8\nident = 0xBEEF\ninputs = 244\noutputs = 17")
	path := filepath.Join(t.TempDir(), "big.gsd")
	if err := os.WriteFile(path, GSDFiles(slave.plan)["big"], 0o600); err != nil {
		t.Fatal(err)
	}
	master := bus.add("role = 'master'\naddress = 0\nhsa = 0\n[slave.big]\naddress = 8\nsync = true\ngsd = '%s'", path)
	master.feed(8, strings.Repeat("17", 17))
	slave.awaitImage(8, strings.Repeat("17", 17), time.Second)
	bus.run(1200 * time.Millisecond)
	master.wantNote(`device reports ["Inputs are not valid"]`)
}

func TestDescribe(t *testing.T) {
	for raw, want := range map[string]string{
		setPrm:                                 "telegram  SD2, request from 2 (SAP 62) to 8 (SAP 61)\nfunction  SRD high, FCB 0, FCV 1\nservice   Set_Prm: ident 0x4224, watchdog 300ms, lock, min TSDR 11, groups 0x01\ndata      88 1E 01 0B 42 24 01\n",
		statusRequest:                          "function  FDL status\n",
		wantsPrm:                               "Slave_Diag: ident 0x4224, no master: not ready, wants parameters\n",
		ready:                                  "master 2: ready, watchdog on\n",
		chkCfg:                                 "Chk_Cfg: 2 input and 2 output bytes\n",
		inputsWithDiag:                         "a new diagnosis is waiting",
		notActive:                              "RS (service not active), from a slave",
		clearAll:                               "Global_Control: Clear, for all groups",
		"DC 03 02":                             "token from 2 to 3",
		telegram("88 82 5C 33 33 5E 01 2F F0"): "DP-V1 class 1: read, slot 1, index 47, 240 bytes",
		telegram("82 88 08 33 33 DE 80 B5 00"): "read refused: state conflict (DP-V1 error B5)",
		telegram("88 82 5C 33 33"):             "poll for the answer",
		telegram("80 88 08 32 31 56 11 00 64"): "DP-V1 class 2: the connection has SAP 17",
		ack:                                    "short acknowledgement",
		"E5 E5":                                "more bytes follow",
		"10 08 02":                             "cut short",
	} {
		if words, err := Describe(unhex(t, raw)); !strings.Contains(fmt.Sprint(words, err), want) {
			t.Errorf("%s: got %q, %v; want %q", raw, words, err, want)
		}
	}
}

// FuzzTelegramBodies gives each input a good frame, so that it gets past the checksum.
func FuzzTelegramBodies(f *testing.F) {
	for _, seed := range []string{setPrm, chkCfg, wantsPrm, exchange, clearAll} {
		raw := unhex(f, seed)
		f.Add(raw[4 : len(raw)-2])
	}
	f.Add(unhex(f, "88 82 6C 33 33 5F 01 05 02 00 01"))
	f.Add(unhex(f, "82 88 08 3E 3C 08 0C 00 02 42 24 05 02 03 08 AA 06 82 00 00 C0 00"))
	f.Fuzz(func(t *testing.T, body []byte) {
		if len(body) < 3 || len(body) > 249 {
			return
		}
		raw := unhex(t, telegram(fmt.Sprintf("%X", body)))
		if words, err := Describe(raw); (words == "") == (err == nil) {
			t.Errorf("got %q, %v", words, err)
		}
		if d, ok := dp.ParseDiagnosis(body[min(5, len(body)):]); ok {
			d.WithoutAlarm()
			d.Words(&dp.Guide{V1: true, Modules: []*dp.Place{{Slot: 1}}})
		}
		bus, _ := startedSlave(t, "record.r = { slot = 1, index = 5, outputs = 2 }")
		bus.play(telegram("88 82 6D 3D 3E 88 1E 01 0B 42 24 01 80 60 00"), ack, chkCfg, ack)
		bus.ask(raw) // the segment checks the reply
		bus.ask(unhex(t, telegram("88 82 6C 33 33")))
	})
}
