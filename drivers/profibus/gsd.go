package profibus

import (
	"fmt"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/formats/gsd"
	"github.com/fieldgw/fieldgw/sdk"
)

// GSDFiles returns, by name, the device description of each slave that a port in the
// slave role serves. For any other plan it returns nothing.
func GSDFiles(of sdk.Plan) map[string][]byte {
	p, ok := of.(*plan)
	if !ok || p.role != roleSlave {
		return nil
	}
	files := map[string][]byte{}
	for _, s := range p.slaves {
		device := gsd.Device{
			Vendor: "fieldgw", Model: "fieldgw " + s.name(), Ident: s.prm.Ident,
			// Only the port's own rate, as it does not search for one. An engineering tool
			// derives the slot time from the reply time, so that grows with slot_bits.
			Rates:    map[string]int{p.bus.Name: max(p.bus.Slot-(p.standardSlot-p.bus.MaxTSDR), fdl.MinTSDR)},
			FailSafe: true, Sync: true, Freeze: true, MinInterval: 1,
			MaxDiagnosis: len(dp.Diagnosis{Blocks: noInputsBlock}.Append(nil)),
			Diagnoses:    []gsd.Diagnosis{{Value: 1, Text: "Inputs are not valid"}},
			Modules:      []*gsd.Module{{Name: fmt.Sprintf("%d bytes in, %d bytes out", s.sizes.Inputs, s.sizes.Outputs), Config: s.cfg}},
		}
		files[s.name()] = device.Text(
			fmt.Sprintf("Written by fieldgw for the slave %s at address %d.", s.name(), s.address),
			fmt.Sprintf("The master's slot time must be at least %d bit times.", p.bus.Slot))
	}
	return files
}
