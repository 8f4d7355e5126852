package profibus

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// Two requests and one response as ABB's manual of the FPBA-01 prints them, in its examples 1a and 3
// of DP-V1, and the call for I&M0 as its appendix B describes it.
const (
	abbReadArray     = "5F 01 2F 0A 05 01 01 01 10 01 00 0C 00 04"
	abbRead918       = "5F 01 2F 0A 09 01 01 01 10 00 03 96 00 00"
	abbResponse918   = "5E 01 2F 08 09 01 01 01 42 01 00 03"
	abbIdentityCall  = "5F 00 FF 04 08 00 FD E8"
	initiate         = "57 00 00 00 00 64 01 00 00 00 03 03 00 02 00 02 00 00 00 00"
	initiateAccepted = "57 F0 01 00 00 00 03 03 00 02 00 02 00 00 00 00"
)

// question puts a request as `fieldgw ask` does, and returns the reply as one line.
func (n *node) question(line string) string {
	n.t.Helper()
	words := strings.Fields(line)
	request := sdk.Request{Operation: words[0], Args: map[string]string{}, TimeoutMillis: 60_000}
	for _, word := range words[1:] {
		key, value, _ := strings.Cut(word, "=")
		request.Args[key] = value
	}
	n.run(time.Microsecond) // for the port to open
	q := n.runner.Ask(request, n.now)
	n.pollAt = n.now
	n.await("the reply to "+line, 30*time.Second, q.Done)
	reply := q.Wait(n.t.Context())
	if reply.Error != "" {
		return reply.Error
	}
	return fmt.Sprint(reply.Fields)
}

func (n *node) wantReply(line, want string) {
	n.t.Helper()
	if got := n.question(line); !strings.Contains(got, want) {
		n.t.Errorf("%s\n got %s\nwant %s", line, got, want)
	}
}

func writeFile(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "device.gsd")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// everyWay runs a check with the vendor's slave on the master's own segment, behind a proxy whose
// link loses one frame in five, and behind a relay.
func everyWay(t *testing.T, options string, check func(t *testing.T, master *node, v *vendor)) {
	for _, way := range []string{"direct", modeProxy, modeRelay} {
		t.Run(way, func(t *testing.T) {
			w := newWorld(t, 1)
			west, east := w.segment(187500, map[string]int{modeRelay: 9000}[way]), w.segment(187500, 0)
			if way == "direct" {
				east = west
			} else {
				bridge := "role = 'bridge'\nmode = '" + way + "'\n" + map[string]string{modeProxy: "stale = '400ms'\n"}[way]
				link := w.link(west.add("%s", bridge), east.add("%saddress = 1\nhsa = 1\nlocal = [8]", bridge), 10*time.Millisecond)
				link.lose = func(*frame.Frame) bool { return way == modeProxy && w.random.IntN(5) == 0 }
			}
			master, v := west.add("%s", asMaster+options), east.vendor()
			master.feed(8, "4224")
			master.awaitImage(8, "BDDB", 5*time.Second)
			check(t, master, v)
			master.wantCount("slave_restarts", 0)
		})
	}
}

func TestPROFIdriveParametersHaveTheBytesOfABBsManual(t *testing.T) {
	everyWay(t, drive+"dpv1 = true", func(t *testing.T, master *node, v *vendor) {
		const read, written, notYet = "5E 01 2F F0", "5F 01 2F 0A", "DE 80 B5 00"
		v.answers["51: "+abbReadArray], v.answers["51: "+abbRead918] = []string{written}, []string{written}
		v.answers["51: "+read] = []string{"5E 01 2F 08 05 81 01 01 44 01 00 03", notYet, notYet, abbResponse918}
		master.port.duty.(*masterRole).reference = 4
		master.wantReply("parameter slot=1 number=12 subindex=4", "the parameter has no such subindex (PROFIdrive error 0x03)")
		master.port.duty.(*masterRole).reference = 8
		master.wantReply("parameter slot=1 number=918", "[{type word} {value 3} {data 00 03}]")
		if want := []string{abbReadArray, read, abbRead918, read, read, read}; strings.ReplaceAll(fmt.Sprint(v.requests), "51: ", "") != fmt.Sprint(want) {
			t.Errorf("the drive got %q", v.requests)
		}
	})
}

type masterRole = master

func TestAParameterIsChangedInTheTypeThatTheDriveNames(t *testing.T) {
	everyWay(t, drive+"dpv1 = true", func(t *testing.T, master *node, v *vendor) {
		const change = "51: 5F 00 2F 10 02 02 01 01 10 00 04 60 00 00 08 01 40 20 00 00"
		v.answers["51: 5F 00 2F 0A 01 01 01 01 10 00 04 60 00 00"], v.answers[change] = []string{"5F 00 2F 0A"}, []string{"5F 00 2F 10"}
		v.answers["51: 5E 00 2F F0"] = []string{"5E 00 2F 0A 01 01 01 01 08 01 41 20 00 00", "5E 00 2F 04 02 02 01 01"}
		master.wantReply("parameter number=1120 value=2.5", "[{written 2.5}]")
		if len(v.requests) != 4 || v.requests[2] != change {
			t.Errorf("the drive got %q", v.requests)
		}
		master.wantReply("parameter number=1 value=70000 type=u16", `"70000" is no value of the type u16`)
	})
}

func TestRecordsAndIdentification(t *testing.T) {
	everyWay(t, drive+"dpv1 = true", func(_ *testing.T, master *node, v *vendor) {
		plate := fmt.Sprintf("%X 001A %X %X 0002 56010203 0007 3A00 0000 0101 0003", "FPBA-01   ", fmt.Sprintf("%-20s", "68469325"), fmt.Sprintf("%-16s", "S1"))
		v.answers = map[string][]string{
			"51: 5E 02 07 F0": {"5E 02 07 03 01 02 03"}, "51: 5F 02 07 02 AA BB": {"5F 02 07 02"}, "51: 5E 00 09 04": {"DE 80 B0 00"},
			"51: " + abbIdentityCall: {"5F 00 FF 04"}, "51: 5E 00 FF 44": {"5E 00 FF 44 08 00 FD E8" + plate},
		}
		master.wantReply("read slave=drive slot=2 index=7", "[{length 3} {data 01 02 03}]")
		master.wantReply("write slave=8 slot=2 index=7 data=AABB", "[{written 2}]")
		master.wantReply("read index=9 length=4", "slave 8: it refuses: invalid index (DP-V1 error B0)")
		master.wantReply("read index=10", "it does not offer this service")
		master.wantReply("im0", "[{manufacturer_id 26} {order_id 68469325} {serial_number S1} {hardware_revision 2} {software_revision V1.2.3} {revision_counter 7} {profile_id 0x3A00}")
		master.wantReply("get_cfg", "[{config 21 11} {inputs 2} {outputs 2}]")
		master.wantReply("diagnosis", "[{ident 0x4224} {master ")
		master.wantReply("read slave=driv index=1", `did you mean "drive"?`)
		master.wantReply("read slave=9 index=1", "reaches only a master's own slaves")
	})
}

func TestEachAlarmIsToldAndAcknowledgedOnce(t *testing.T) {
	everyWay(t, drive+"alarms = ['process']\ndiagnosis = true", func(t *testing.T, master *node, v *vendor) {
		v.answers["51: 5C 03 02 08"], v.answers["51: 5C 04 02 10"] = []string{"5C 03 02 08"}, []string{"5C 04 02 10"}
		raise := func(block string, acknowledged int) {
			v.report(block)
			master.await("the alarm's fetching", time.Second, func() bool { return !v.announce })
			master.await("the acknowledgement", 3*time.Second, func() bool { return len(v.requests) >= acknowledged && (acknowledged == 0 || len(v.pending) == 0) })
		}
		raise("05 02 03 08 AA", 0) // the next replaces it before it is acknowledged
		raise("05 02 04 10 BB", 2)
		master.run(500 * time.Millisecond)
		raise("05 02 04 10 BB", 3) // the same again
		master.question("diagnosis")
		master.run(time.Second)
		want := "[profibus:id=0x7,src=0x8#020308AA profibus:id=0x7,src=0x8#020410BB profibus:id=0x7,src=0x8#020410BB]"
		if got := fmt.Sprint(master.received); got != want || len(v.requests) != 3 {
			t.Errorf("delivered %s; the slave got %q", got, v.requests)
		}
		master.wantEvent("WARN slave drive (8): slot 3: process alarm AA")
	})
}

func TestCyclicExchangeKeepsItsPaceDuringALongRequest(t *testing.T) {
	everyWay(t, drive+"dpv1 = true", func(t *testing.T, master *node, v *vendor) {
		v.answers["51: 5E 00 01 F0"], v.slowness = []string{"5E 00 01 01 55"}, 50
		tokens, exchanges := master.count("tokens"), master.count("exchanges")
		master.wantReply("read index=1", "{data 55}")
		if tokens, exchanges = master.count("tokens")-tokens, master.count("exchanges")-exchanges; tokens < 50 || exchanges < tokens*15/16-1 {
			t.Errorf("%d exchanges in %d token visits", exchanges, tokens)
		}
	})
}

func TestAnAbandonedRequestsAnswerIsNotTakenForTheNext(t *testing.T) {
	bus := newWorld(t, 1).segment(187500, 0)
	master, v := bus.add(asMaster+drive+"dpv1 = true"), bus.vendor()
	master.awaitImage(8, "BDDB", time.Second)
	v.answers["51: 5E 00 01 F0"], v.slowness = []string{"5E 00 01 01 AA", "5E 00 01 01 BB"}, 50
	master.runner.Ask(sdk.Request{Operation: "read", Args: map[string]string{"index": "1"}, TimeoutMillis: 20}, bus.now)
	master.runner.Ask(sdk.Request{Operation: "write", Args: map[string]string{"index": "1", "data": "01"}, TimeoutMillis: 20}, bus.now)
	master.wantReply("read index=1", "{data BB}")
	if len(v.requests) != 2 {
		t.Errorf("a request was sent after its time: %q", v.requests)
	}
	v.slowness = 1 << 30
	master.wantReply("read index=1", "it has not answered within 10s")
}

func TestSetSlaveAdd(t *testing.T) {
	bus := newWorld(t, 1).segment(187500, 0)
	master, v := bus.add(asMaster), bus.vendor()
	bus.add("role = 'slave'" + slaveTables(20))
	v.address = 126
	master.wantReply("set_slave_add slave=126 address=20", "another station answers at address 20")
	master.wantReply("set_slave_add slave=30 address=9", "slave 30: it does not answer")
	master.wantReply("set_slave_add slave=20 address=9", "does not offer this service")
	master.wantReply("set_slave_add slave=126 address=9", "[{address 9} {ident 0x4224}]")
	if fmt.Sprint(v.requests) != "[55: 09 42 24 00]" {
		t.Errorf("the slave got %q", v.requests)
	}
}

// class2 plays an engineering tool at address 0. It returns the data of the answer.
func (s *segment) class2(sap int, request string) string {
	s.t.Helper()
	for range 4000 {
		var reply fdl.Telegram
		if err := reply.ParseWhole(unhex(s.t, s.ask(unhex(s.t, telegram(fmt.Sprintf("88 80 6C %02X 32 %s", sap, request)))))); err != nil {
			s.t.Fatalf("no reply to %s: %v", request, err)
		}
		if reply.Start != fdl.SC || strings.HasPrefix(request, "58") {
			return strings.TrimSpace(fmt.Sprintf("%X % X", byte(reply.FC), reply.Data))
		}
		request = ""
	}
	return "no answer"
}

func TestAConnectionOfClass2CrossesTheProxyAndTheRelay(t *testing.T) {
	for _, mode := range []string{modeProxy, modeRelay} {
		w := newWorld(t, 1)
		west, east := w.segment(187500, map[string]int{modeRelay: 9000}[mode]), w.segment(187500, 0)
		link := w.link(west.add("role = 'bridge'\nmode = '%s'", mode), east.add("role = 'bridge'\nmode = '%s'\naddress = 1\nhsa = 1\nlocal = [8]", mode), 10*time.Millisecond)
		link.lose = func(f *frame.Frame) bool { return f.ID >= idCall && w.random.IntN(3) == 0 }
		v := east.vendor()
		v.answers = map[string][]string{"49: " + initiate: {initiateAccepted}, "17: 5E 01 02 10": {"48 00"}, "17: 48 00": {"5E 01 02 01 77"}, "17: 58 00 20 00": {""}}
		w.run(time.Second)
		for range 6 { // more than the proxy has SAPs
			var sap int
			if _, err := fmt.Sscanf(west.class2(49, initiate), "8 56 %X 00 64", &sap); err != nil {
				t.Fatal(mode, err)
			}
			got := []string{west.class2(sap, ""), west.class2(sap, "5E 01 02 10"), west.class2(sap, "48 00"), west.class2(sap, "58 00 20 00")}
			if want := []string{"8 " + initiateAccepted, "8 48 00", "8 5E 01 02 01 77", "0"}; !slices.Equal(got, want) {
				t.Fatalf("%s: got %q", mode, got)
			}
			w.run(500 * time.Millisecond)
		}
		if len(v.requests) != 6*4 {
			t.Errorf("%s: the slave got %q", mode, v.requests)
		}
	}
}

func TestAFarHalfThatRestartsDoesNotRepeatACall(t *testing.T) {
	w := newWorld(t, 1)
	west, east := w.segment(187500, 0), w.segment(187500, 0)
	far := east.add("role = 'bridge'\naddress = 1\nhsa = 1\nlocal = [8]")
	link := w.link(west.add("role = 'bridge'\nstale = '900ms'"), far, time.Millisecond)
	v := east.vendor()
	v.answers["49: "+initiate], v.slowness = []string{initiateAccepted}, 1000
	w.run(time.Second)
	west.class2(49, initiate)
	w.await("the request", time.Second, func() bool { return len(v.requests) == 1 })
	link.lose = func(f *frame.Frame) bool { return f.ID == idAnswer }
	far.switchOff()
	w.run(10 * time.Millisecond)
	far.switchOn()
	w.run(300 * time.Millisecond)
	link.lose = nil
	if got := west.class2(48, ""); got != "3" || len(v.requests) != 1 {
		t.Errorf("the tool got %q, and the slave %q", got, v.requests)
	}
}

func TestAReleasedFarHalfIsSentNoCalls(t *testing.T) {
	p := newPlant(newWorld(t, 1), 0, 5*time.Millisecond, "", "dpv1 = true")
	p.link.lose = func(f *frame.Frame) bool {
		if f.ID == idReport {
			f.Data[14] = 0
		}
		return false
	}
	p.start().plc.wantReply("im0", "it does not offer this service")
	p.far.wantCount("wrong_mode", 0)
}

const withRecords = `
[slave.drive]
address = 8
ident = 0x4224
modules = [{ name = "Speed", inputs = ["actual:i16"], outputs = ["wanted:i16"] }]
record.limits = { slot = 1, index = 5, outputs = ["most:u16"] }
record.hours = { index = 6, inputs = ["hours:u32"] }
`

func TestOurSlaveServesRecordsAndAlarmsAsItsGSDSays(t *testing.T) {
	bus := newWorld(t, 1).segment(187500, 0)
	slave := bus.add("role = 'slave'" + withRecords)
	master := bus.add(asMaster+"[slave.drive]\naddress = 8\ngsd = '%s'", writeFile(t, string(GSDFiles(slave.plan)["drive"])))
	slave.wantReply("alarm", "has not started it")
	master.feed(8, "4224")
	slave.send("id=8,state#BDDB")
	master.awaitImage(8, "BDDB", time.Second)
	master.wantReply("read index=6", "resource unavailable")
	slave.send("id=0x208,state#00000007")
	master.wantReply("read index=6", "{data 00 00 00 07}")
	master.wantReply("write index=6 data=00000001", "access denied")
	master.wantReply("write slot=1 index=5 data=01", "wrong length")
	master.wantReply("read slot=9 index=5", "invalid slot")
	master.wantReply("write slot=1 index=5 data=05DC", "{written 2}")
	master.wantReply("read slot=1 index=5", "{data 05 DC}")
	master.wantReply("im0", "{order_id fieldgw} {serial_number drive}")
	slave.wantImage(0x308, "05DC")

	slave.wantReply("alarm slot=1 data=04", "{acknowledged_by 2}")
	slave.wantReply("alarm kind=pull", "has not enabled alarms of this kind")
	slave.send("id=7,src=8#02010008")
	bus.run(1200 * time.Millisecond)
	for _, text := range []string{"slot 1 (Speed): process alarm 04", "slot 1 (Speed): process alarm 08",
		`diagnostic alarm, a fault appears ["Inputs are not valid"]`, `device reports ["Inputs are not valid"]`} {
		master.wantEvent("WARN slave drive (8): " + text)
	}
	master.wantReply("read index=6", "resource unavailable")
	master.switchOff()
	slave.awaitImage(0x308, "invalid", time.Second)
}

const v1Device = `#Profibus_DP
Ident_Number = 0x4224
19.2_supp = 1
187.5_supp = 1
Modular_Station = 1
Modul_Offset = 4
Max_Data_Len = 4
Unit_Diag_Bit(25) = "Supply low!"
Channel_Diag(17) = "Coil open"
ExtUserPrmData = 1 "[SlotNumber]"
Unsigned8 1 1-63
EndExtUserPrmData
Module = "6ES7 132-4BD0*-0AA0  2 DO" 0x20,0x20
1
EndModule
Module = "1 AI" 0x50
2
EndModule
Module = "counter" 0x00
3
Ext_User_Prm_Data_Ref(0) = 1
EndModule
`

func TestTheStatusBytesFollowTheGSDFile(t *testing.T) {
	const v1 = "DPV1_Slave = 1\n"
	for c, want := range map[[2]string]string{
		{"Fail_Safe = 1\nUser_Prm_Data = 0x80,1,2", ""}:                                   "80 01 02 04", // the maker's own bytes
		{v1 + "Fail_Safe = 1", ""}:                                                        "40 00 00 04",
		{v1 + "Fail_Safe = 1\nUser_Prm_Data = 0x40,0,0", "fail_safe = false"}:             "00 00 00 04",
		{v1 + "Fail_Safe_required = 1\nPrm_Block_Structure_req = 1", ""}:                  "40 00 08 04",
		{v1 + "User_Prm_Data = 0x84,0x60,0", ""}:                                          "84 60 00 04",
		{v1 + "User_Prm_Data = 0x84,0x61,0", "dpv1 = false"}:                              "00 01 00 04",
		{v1 + "C1_Read_Write_supp = 1", ""}:                                               "80 00 00 04",
		{v1 + "Process_Alarm_supp = 1\nPull_Plug_Alarm_required=1", "alarms = 'process'"}: "80 C0 00 04",
		{v1, "alarms = 'process'"}:                                                        "has no process alarms",
		{v1 + "C1_Read_Write_required = 1", "dpv1 = false"}:                               "does not run without DP-V1",
		{"", "dpv1 = true"}:                                                               "has no DP-V1",
		{"Slot(1) = \"head\" 1 1,2", ""}:                                                  `"counter" does not fit slot 1 (head)`,
		{"Slot(4) = \"head\" 3 3\nSlot(5) = \"io\" 2 1-2", ""}:                            `slot 5 (io) has no module`,
		{"Max_Input_Len = x", ""}:                                                         "1 of its statements were left out",
		{"", "safe_outputs = '01'"}:                                                       "these are 1 bytes, and the slave has 0",
	} {
		setup := sdktest.Check(t, Driver(), "test", fmt.Sprintf("%s%s[slave.x]\naddress = 8\nmodules = 'counter'\ngsd = '%s'\n%s", onLine, asMaster, writeFile(t, v1Device+c[0]), c[1]))
		if got := fmt.Sprintf("% X %v", setup.Plan.(*plan).slaves[0].prm.User, setup.Problems); got != want+" []" && (len(setup.Problems) != 1 || !strings.Contains(got, want)) {
			t.Errorf("%q: got %s, want %s", c, got, want)
		}
	}
	setup := sdktest.Check(t, Driver(), "test", fmt.Sprintf("%s%s[slave.x]\naddress = 8\nmodules = ['1 AI', '1 AI', '1 AI']\ngsd = '%s'", onLine, asMaster, writeFile(t, v1Device)))
	if got := fmt.Sprint(setup.Problems); !strings.Contains(got, "6 input and output bytes together, and the device takes at most 4") {
		t.Errorf("got %s", got)
	}
}

func TestDiagnosesNameTheModuleAndItsSlotEverywhere(t *testing.T) {
	bus := newWorld(t, 1).segment(187500, 0)
	master, v := bus.add(asMaster+`[slave.io]
		address = 8
		diagnosis = true
		gsd = '%s'
		modules = ["6ES7132-4BD01-0AA0", { name = "1 AI", inputs = ["level:i16"] }]`, writeFile(t, v1Device+"DPV1_Slave = 1\nC1_Read_Write_supp = 1")), bus.vendor()
	master.awaitImage(0x108, "01000000000000", time.Second)
	v.report("42 04  82 41 11  05 81 00 00 02") // the third identifier, which is the second module
	master.awaitImage(0x108, "03000281000002", time.Second)
	master.wantEvent(`WARN slave io (8): slot 5 (1 AI) channel 1: "Coil open"`)
	master.wantEvent(`WARN slave io (8): device reports ["Supply low!"]`)
	if fault := master.runner.Status().Devices[0].Faults[1]; *fault.Slot != 5 || fault.Module != "1 AI" || *fault.Channel != 1 {
		t.Errorf("got %+v", fault)
	}
	v.report("06 82 00 00 C0 00")
	master.awaitImage(0x108, "030001820000C0", time.Second)
	master.wantEvent("WARN slave io (8): slot 4 (6ES7 132-4BD0*-0AA0 2 DO): the module is missing")
	master.wantEvent(`INFO slave io (8): this diagnosis is gone: slot 5 (1 AI) channel 1: "Coil open"`)

	var got []string
	for _, layout := range master.Info().Layouts {
		for _, s := range layout.Signals {
			got = append(got, fmt.Sprintf("%s.%s@%d.%d/%d", layout.Name, s.Name, s.At, s.Bit, s.Bits))
		}
	}
	want := "io.inputs.level@0.0/16 io.outputs.slot4_0@0.0/8 io.outputs.slot4_1@1.0/8 io.diagnosis.exchanging@0.0/1 io.diagnosis.fault@0.1/1 " +
		"io.diagnosis.parameters_refused@0.2/1 io.diagnosis.config_refused@0.3/1 io.diagnosis.alarms@1.0/8 io.diagnosis.slot4@2.0/1 io.diagnosis.slot5@2.1/1 io.diagnosis.supply_low@6.1/1"
	if strings.Join(got, " ") != want {
		t.Errorf("the signals are %s", got)
	}
}

func TestAProjectMadeWithAReleasedGSDStillRuns(t *testing.T) {
	bus := newWorld(t, 1).segment(19200, 4000)
	plain := bus.add("role = 'slave'" + slaveTables(9))
	if file := string(GSDFiles(plain.plan)["s9"]); !strings.Contains(file, "MaxTsdr_19.2 = 1023\r\n") || !strings.Contains(file, "Tslot_Init to 4000") ||
		!strings.Contains(file, "User_Prm_Data_Len = 0\r\n") || !strings.Contains(file, `Module = "2 bytes in, 2 bytes out" 0x21,0x11`) {
		t.Errorf("got\n%s", file)
	}
	bus.add("role = 'slave'" + withRecords).send("id=8,state#BDDB")
	bus.play(firstDiag, wantsPrm, setPrm, ack, chkCfg, ack, secondDiag, ready, exchange, inputsBDDB)
}
