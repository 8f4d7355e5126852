package media

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func TestCRC15HasItsCheckValue(t *testing.T) {
	var s stuffer
	for _, b := range []byte("123456789") {
		s.put(uint32(b), 8)
	}
	if s.crc != 0x059E {
		t.Errorf("got %#x", s.crc)
	}
}

// stuffedLength writes a classic data frame out as text, and stuffs that.
func stuffedLength(f *frame.Frame) int {
	bits := fmt.Sprintf("0%011b000%04b", f.ID, len(f.Data))
	if f.Has(frame.Extended) {
		bits = fmt.Sprintf("0%011b11%018b000%04b", f.ID>>18, f.ID&0x3FFFF, len(f.Data))
	}
	for _, b := range f.Data {
		bits += fmt.Sprintf("%08b", b)
	}
	remainder := []byte(bits + strings.Repeat("0", 15))
	for i := range len(bits) {
		if remainder[i] == '1' {
			for j, bit := range []byte("1100010110011001") {
				remainder[i+j] ^= bit & 1
			}
		}
	}
	wire := ""
	for _, bit := range bits + string(remainder[len(bits):]) {
		if wire += string(bit); strings.HasSuffix(wire, "00000") {
			wire += "1"
		} else if strings.HasSuffix(wire, "11111") {
			wire += "0"
		}
	}
	return len(wire) + 10
}

func TestRealStuffingAgreesWithASlowTwinAndStaysWithinTheWorstCase(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 3000 {
		f := frame.Frame{Bus: frame.CAN, ID: random.Uint32N(0x800) & random.Uint32()}
		if random.IntN(2) == 0 {
			f.ID, f.Flags = random.Uint32N(1<<29), frame.Extended
		}
		for range random.IntN(9) {
			f.Data = append(f.Data, []byte{0, 0xFF, 0x3C, 0x0F, byte(random.Uint32())}[random.IntN(5)])
		}
		got, _ := canBits(&f, RealStuffing)
		if worst, _ := canBits(&f, WorstStuffing); got != stuffedLength(&f) || got > worst {
			t.Fatalf("%v: %d bits, want %d and at most %d", f, got, stuffedLength(&f), worst)
		}
	}
}

func TestWorstCaseLengths(t *testing.T) {
	zeros := func(n int) string { return strings.Repeat("00", n) }
	for _, c := range []struct {
		frame         string
		nominal, fast int // with the intermission
	}{
		{"123#", 55, 0},
		{"123#R8", 55, 0},
		{"123#" + zeros(8), 135, 0},
		{"12345678#" + zeros(8), 160, 0},
		{"123##0" + zeros(16), 227, 0},
		{"12345678##0" + zeros(64), 736, 0},
		{"123##1" + zeros(64), 33, 679},
	} {
		f := sdktest.Frame(t, c.frame)
		if nominal, fast := canBits(&f, WorstStuffing); nominal+intermissionBits != c.nominal || fast != c.fast {
			t.Errorf("%.20s: %d + %d bits, want %d + %d", c.frame, nominal+intermissionBits, fast, c.nominal, c.fast)
		}
	}
}

func TestArbitrationIsByIdentifierAndDoesNotPreempt(t *testing.T) {
	var order []string
	var b *bench
	b = newBench(t, func(m *Medium) {
		m.CAN(CANConfig{Bitrate: 1_000_000, DataBitrate: 1_000_000, Stuffing: WorstStuffing, Heard: func(f *frame.Frame, _ Tag) {
			order = append(order, fmt.Sprint(f, " ", b.clock.Now().Sub(start)))
		}})
	})
	send := func(texts ...string) {
		for _, text := range texts {
			f := sdktest.Frame(t, text)
			b.add(0).SendCAN(&f, Tag{})
		}
	}
	send("7FF#", "700#")
	b.runTo(µs)
	send("04000000#", "100#R", "100#") // all three have the base identifier 100
	b.runTo(time.Second)
	if want := []string{"700# 52µs", "100# 107µs", "100#R 162µs", "04000000# 242µs", "7FF# 297µs"}; !slices.Equal(order, want) {
		t.Errorf("got %q, want %q", order, want)
	}
}

func TestFrameHitByAnErrorIsSentAgain(t *testing.T) {
	b := newBench(t, func(m *Medium) {
		m.CAN(CANConfig{Bitrate: 1_000_000, DataBitrate: 1_000_000, Stuffing: WorstStuffing, Heard: func(*frame.Frame, Tag) {}})
	})
	b.Impairments = []*Impairment{{Loss: 1}}
	sender, _ := b.add(0), b.add(0)
	sender.SendCAN(&frame.Frame{Bus: frame.CAN}, Tag{})
	b.runTo(60 * µs)
	b.Impairments = nil
	b.expect(heard{1, (55 + errorFrameBits + 52) * µs, 16, false})
}

// The lengths, with the intermission, are what `canbusload -e` of can-utils 2020.11 counted.
func TestLengthsAgreeWithCanbusload(t *testing.T) {
	for text, want := range map[string]int{
		"000#":                      53,
		"555#AAAA":                  64,
		"123#DEADBEEF":              81,
		"7FF#FFFFFFFFFFFFFFFF":      126,
		"078#3C3C3C3C3C3C3C3C":      131,
		"1ABCDEF0#0102030405":       114,
		"00000000#0000000000000000": 150,
	} {
		f := sdktest.Frame(t, text)
		if got, _ := canBits(&f, RealStuffing); got+intermissionBits != want {
			t.Errorf("%s: %d bits, want %d", text, got+intermissionBits, want)
		}
	}
}
