package wlan

import (
	"bytes"
	"encoding/hex"
	"hash/crc32"
	"math/bits"
	"net"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
)

func fromHex(t testing.TB, text string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

const (
	hexCAPWAP    = "0010430000000000 "
	hexAddresses = " 0000 02000000000b 02000000000a 0200000000ff 1000 "
	hexSNAP      = " aaaa03 000000 88b5 "
)

func TestDatagramBytes(t *testing.T) {
	var annex canAnnex
	annex.Put(&frame.Frame{Bus: frame.CAN, ID: 0x123, Data: []byte{0x11, 0x22, 0x33}, Entered: 1000})
	got := appendDot11(slices.Clone(carrierHeaders[capwap]), macOf(0xB), macOf(0xA), 1, etherTypeAVTP)
	got = annex.appendNTSCF(got, macOf(0xA), 0, 1)
	want := fromHex(t, hexCAPWAP+"0800"+hexAddresses+`aaaa03 000000 22f0
		82 8014 01 02000000000a0000
		0205 60 00 00000000000003e8 00000123 11223300`)
	if !bytes.Equal(got, want) {
		t.Errorf("got  %x\nwant %x", got, want)
	}
}

func TestUnwrap(t *testing.T) {
	const frameAndPayload = "0800" + hexAddresses + hexSNAP + "ee"
	for name, c := range map[string]struct{ datagram, drop string }{
		"capwap":           {hexCAPWAP + frameAndPayload, ""},
		"capwap options":   {"0020431000000000 0602000000000100" + frameAndPayload, ""},
		"tzsp with tags":   {"01000012 00 0a01c8 01" + frameAndPayload, ""},
		"to an AP":         {hexCAPWAP + "0801 0000 0200000000ff 02000000000a 02000000000b 1000" + hexSNAP + "ee", ""},
		"from an AP":       {hexCAPWAP + "0802 0000 02000000000b 0200000000ff 02000000000a 1000" + hexSNAP + "ee", ""},
		"mesh, QoS and HT": {hexCAPWAP + "8883" + hexAddresses + "02000000000a 0000 00000000" + hexSNAP + "ee", ""},
		"empty":            {"", dropMalformed},
		"text":             {"68656c6c6f0a", dropForeign},
		"DTLS":             {"01000000 16fefd", dropForeign},
		"keep-alive":       {"0010000800000000", dropForeign},
		"capwap fragment":  {"0010438000010000" + frameAndPayload, dropUnsupported},
		"capwap too long":  {"00f8430000000000" + frameAndPayload, dropMalformed},
		"tzsp without end": {"01000012 0aff", dropMalformed},
		"beacon":           {hexCAPWAP + "8000" + hexAddresses, dropForeign},
		"other BSSID":      {hexCAPWAP + "0800 0000 02000000000b 02000000000a 0200000000fe 1000" + hexSNAP, dropForeign},
		"protected":        {hexCAPWAP + "0840" + hexAddresses + hexSNAP, dropUnsupported},
		"802.11 fragment":  {hexCAPWAP + "0804" + hexAddresses + hexSNAP, dropUnsupported},
		"A-MSDU":           {hexCAPWAP + "8800" + hexAddresses + "8000" + hexSNAP, dropUnsupported},
		"cut short":        {hexCAPWAP + "0800" + hexAddresses + "aaaa", dropMalformed},
	} {
		etherType, payload, drop := unwrap(fromHex(t, c.datagram))
		if drop != c.drop || drop == "" && (etherType != etherTypeLink || string(payload) != "\xee") {
			t.Errorf("%s: type %04x, payload %x, drop %q; want drop %q", name, etherType, payload, drop, c.drop)
		}
	}
}

func TestGopacketReadsOurFrames(t *testing.T) {
	e := newEnds(t, keyed(t))
	e.send(t, "123#5345435245542121")
	datagram := e.aired[len(e.aired)-1].Data[len(carrierHeaders[capwap]):]
	packet := gopacket.NewPacket(be.AppendUint32(datagram, bits.ReverseBytes32(crc32.ChecksumIEEE(datagram))), layers.LayerTypeDot11, gopacket.Default)
	dot11, _ := packet.Layer(layers.LayerTypeDot11).(*layers.Dot11)
	llc, _ := packet.Layer(layers.LayerTypeSNAP).(*layers.SNAP)
	if dot11 == nil || llc == nil || dot11.Type != layers.Dot11TypeData || int(dot11.SequenceNumber) != len(e.aired) ||
		mac(dot11.Address1) != macOf(frame.GatewayID("hall")) || mac(dot11.Address2) != macOf(frame.GatewayID("crane")) || llc.Type != etherTypeLink {
		t.Errorf("gopacket read %v", packet)
	}
	if bytes.Contains(datagram, []byte("SECRET!!")) {
		t.Error("a keyed link shows its data")
	}
}

func capture(t *testing.T, datagrams []faultnet.Datagram, port layers.UDPPort) *bytes.Buffer {
	var file bytes.Buffer
	writer := pcapgo.NewWriter(&file)
	err := writer.WriteFileHeader(maxMTU, layers.LinkTypeRaw)
	for _, d := range datagrams {
		ip := &layers.IPv4{Version: 4, TTL: 1, Protocol: layers.IPProtocolUDP, SrcIP: net.IP{127, 0, 0, 2}, DstIP: net.IP{127, 0, 0, 1}}
		b := gopacket.NewSerializeBuffer()
		if err == nil {
			err = gopacket.SerializeLayers(b, gopacket.SerializeOptions{FixLengths: true}, ip, &layers.UDP{SrcPort: 50000, DstPort: port}, gopacket.Payload(d.Data))
		}
		if n := len(b.Bytes()); err == nil {
			err = writer.WritePacket(gopacket.CaptureInfo{CaptureLength: n, Length: n}, b.Bytes())
		}
	}
	if err != nil {
		t.Fatal(err)
	}
	return &file
}

func TestTsharkDecodesAClearLink(t *testing.T) {
	tshark := need.Tool(t, "tshark")
	for framing, port := range map[string]layers.UDPPort{capwap: 5247, tzsp: 37008} {
		e := newEnds(t, clearText+"framing = '"+framing+"'\n")
		e.send(t, "123#112233")
		e.send(t, "1ABCDEF0#DEADBEEF01020304", "456##1000102030405060708090A0B")
		cmd := exec.Command(tshark, "-n", "-r", "-", "-o", "capwap.swap_fc:FALSE", "-Y", "acf-can || _ws.malformed || _ws.expert.severity >= error",
			"-T", "fields", "-e", "can.id", "-e", "acf-can.flags.fdf", "-e", "data.data", "-e", "_ws.malformed")
		cmd.Stdin = capture(t, e.aired, port)
		out, err := cmd.Output()
		// Releases differ in how they print numbers and flags.
		got := strings.NewReplacer("False", "0", "True", "1", "291", "0x00000123", "448585456,1110", "0x1abcdef0,0x00000456").Replace(strings.Join(strings.Fields(string(out)), " "))
		if want := "0x00000123 0 112233 0x1abcdef0,0x00000456 0,1 deadbeef01020304,000102030405060708090a0b"; err != nil || got != want {
			t.Errorf("%s: tshark printed %q (%v), want %q", framing, got, err, want)
		}
	}
}

// A change to any byte either costs the datagram and one counter, or touches a field
// that means nothing here, such as the 802.11 duration.
func TestDamageCostsOneDatagram(t *testing.T) {
	for _, options := range []string{clearText, keyed(t)} {
		e := newEnds(t, options)
		e.send(t, "123#112233")
		good := e.aired[len(e.aired)-1]
		for i := range 2 * len(good.Data) {
			bad, before := good, e.hall.Status().RxDropped.Total()
			if bad.Data = slices.Clone(good.Data); i < len(good.Data) {
				bad.Data[i] ^= 0x41
			} else {
				bad.Data = bad.Data[:i-len(good.Data)]
			}
			e.Inject(bad)
			if e.Run(0); e.hall.Status().RxDropped.Total() != before+1 || len(e.got) != 1 {
				t.Fatalf("change %d: %d frames, dropped %v", i, len(e.got), e.hall.Status().RxDropped)
			}
		}
		if e.send(t, "124#"); len(e.got) != 2 {
			t.Error("the link did not go on")
		}
	}
}

func FuzzDatagram(f *testing.F) {
	e := newEnds(f, clearText)
	e.send(f, "123#112233", "456##10001")
	for _, d := range e.aired {
		f.Add(d.Data)
	}
	f.Fuzz(func(t *testing.T, datagram []byte) {
		var annex canAnnex
		_, payload, drop := unwrap(datagram)
		if drop != "" {
			return
		}
		message, drop := annex.readNTSCF(payload)
		size := len(message)
		for f := (frame.Frame{}); annex.Get(&f); {
			size += acfCANSize + len(f.Data)
		}
		if size > len(payload) || drop != "" && size > 0 {
			t.Errorf("read %d bytes out of %d; drop %q", size, len(payload), drop)
		}
	})
}
