package trunk

import (
	"bytes"
	"testing"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/cell"
)

func TestTextsOfCircuitZero(t *testing.T) {
	for text, want := range map[string][2]bool{
		"O 1.100 0.1.100 ubr,aal5": {true, true}, "C 1.100\x00": {false, true}, "X 1.100": {}, "C 1.65636": {}, "": {},
	} {
		c, opens, ok := readText([]byte(text))
		if [2]bool{opens, ok} != want || (ok && c != cell.Circuit{VPI: 1, VCI: 100}) {
			t.Errorf("%q reads as %v, %v, %v", text, c, opens, ok)
		}
	}
}

func FuzzRecord(f *testing.F) {
	f.Add([]byte{0, 1, 0, 0x64, 0, 0, 0, 5, 0x83, 0xDE, 0xAD, 0xBE, 0xEF})
	f.Add(appendOpening(nil, &Circuit{Circuit: cell.Circuit{VPI: 1, VCI: 100}}))
	f.Fuzz(func(t *testing.T, stream []byte) {
		c, data, size, _ := readRecord(stream)
		readText(data)
		if size > 0 && !bytes.Equal(appendRecords(nil, &Circuit{Circuit: c}, data), stream[:size]) {
			t.Errorf("%X does not survive", stream[:size])
		}
	})
}
