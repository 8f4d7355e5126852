package wimax

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/fieldgw/fieldgw/drivers/wimax/internal/mac"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
)

// dissect returns a line of fields for each burst. It wraps them as Wireshark's
// "MAC to MAC" dissector expects: EtherType 08F0, a sequence number, and one TLV.
func dissect(t *testing.T, bursts [][]byte, fields ...string) []string {
	var capture, log bytes.Buffer
	w := pcapgo.NewWriter(&capture)
	if err := w.WriteFileHeader(65535, layers.LinkTypeEthernet); err != nil {
		t.Fatal(err)
	}
	for i, burst := range bursts {
		packet := binary.BigEndian.AppendUint16(append(make([]byte, 12), 0x08, 0xF0), uint16(i))
		packet = append(binary.BigEndian.AppendUint16(append(packet, 0, 1, 9, 0x82), uint16(len(burst))), burst...)
		if err := w.WritePacket(gopacket.CaptureInfo{Timestamp: time.Unix(1, 0), CaptureLength: len(packet), Length: len(packet)}, packet); err != nil {
			t.Fatal(err)
		}
	}
	cmd := exec.CommandContext(t.Context(), need.Tool(t, "tshark"), "-n", "-r", "-", "-T", "fields", "-E", "separator=|")
	for _, field := range fields {
		cmd.Args = append(cmd.Args, "-e", field)
	}
	cmd.Stdin, cmd.Stderr = &capture, &log
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("tshark: %v\n%s", err, &log)
	}
	return strings.Split(strings.TrimSpace(string(out)), "\n")
}

func TestTsharkAcceptsOurBursts(t *testing.T) {
	need.Tool(t, "tshark")
	c := newCell(t, 2, allClasses, "")
	var bursts [][]byte
	c.Tap = func(d faultnet.Datagram) *faultnet.Faults { bursts = append(bursts, d.Data); return nil }
	for class := range bestEffort + 1 {
		for d := range directions {
			for _, size := range []int{8, 900, 8, 2000} {
				c.stream(2, d, priorityOf(class), size).send(time.Second)
			}
		}
	}
	c.Run(300 * ms)

	var want []string
	seen := map[string]int{}
	for _, burst := range bursts {
		var cids, lengths, crcs, requests []string
		for rest := burst; len(rest) > 0; {
			var p mac.PDU
			if rest, _ = p.Decode(rest, true); p.Request {
				requests = append(requests, fmt.Sprint(p.Bytes))
				seen["request"]++
				continue
			}
			cids, lengths, crcs = append(cids, fmt.Sprint(p.CID)), append(lengths, fmt.Sprint(p.Length())), append(crcs, "1")
			seen[fmt.Sprint("part ", p.Pieces[0].Part)]++
			seen[fmt.Sprint("pieces ", len(p.Pieces))]++
			seen[fmt.Sprint("grant management ", p.GrantManagement)]++
		}
		want = append(want, strings.Join([]string{strings.Join(cids, ","), strings.Join(lengths, ","), strings.Join(crcs, ","), strings.Join(requests, ","), ""}, "|"))
	}
	if len(seen) != 9 {
		t.Fatalf("the traffic lacks a kind of PDU: %v", seen)
	}
	// A damaged burst shows that tshark does check.
	damaged := (&mac.PDU{CID: 0x1001, Pieces: []mac.Piece{{Data: []byte{1}}}}).Append(nil)
	damaged[mac.HeaderSize]++
	bursts, want = append(bursts, damaged), append(want, "4097|11|0||")

	got := dissect(t, bursts, "wmx.genericCid", "wmx.genericLen", "wmx.genericCrc.status", "wmx.type1Br", "_ws.malformed")
	if len(got) != len(want) {
		t.Fatalf("tshark shows %d of %d bursts", len(got), len(want))
	}
	for i := range want {
		if got[i] != want[i] {
			t.Errorf("burst %d: tshark reads %s, not %s\n%.40X", i, got[i], want[i], bursts[i])
		}
	}
	t.Logf("%d bursts: %v", len(bursts), seen)
}
