package profibus

import (
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/formats/gsd"
	"github.com/fieldgw/fieldgw/sdk"
)

// longestMaxTSDR is the most that STEP 7 takes from a GSD file.
const longestMaxTSDR = 1023

// GSDFiles returns, by name, the device description of each slave that a port in the
// slave role serves. For any other plan it returns nothing.
func GSDFiles(of sdk.Plan) map[string][]byte { return GSDFilesWith(of, nil) }

// GSDFilesWith is GSDFiles with further lines of comment at the head of each slave's file.
func GSDFilesWith(of sdk.Plan, more map[string][]string) map[string][]byte {
	p, ok := of.(*plan)
	if !ok || p.role != roleSlave {
		return nil
	}
	files := map[string][]byte{}
	for _, s := range p.slaves {
		comments := []string{
			fmt.Sprintf("Written by fieldgw for the slave %s at address %d.", s.name(), s.address),
			fmt.Sprintf("The master's slot time must be at least %d bit times.", p.bus.Slot),
		}
		// An engineering tool derives the slot time from the reply time, so that grows with slot_bits.
		replyTime := max(p.bus.Slot-(p.standardSlot-p.bus.MaxTSDR), p.bus.LeastPause)
		if replyTime > longestMaxTSDR {
			comments = append(comments, "A GSD file cannot ask for so much. In the PLC's bus parameters, choose the",
				fmt.Sprintf("user-defined profile and set Tslot_Init to %d.", p.bus.Slot))
		}
		device := s.describe()
		device.Rates = map[string]int{p.bus.Name: min(replyTime, longestMaxTSDR)} // only its own, as it does not search for one
		files[s.name()] = device.Text(append(comments, more[s.name()]...)...)
	}
	return files
}

func (s *slaveConfig) describe() *gsd.Device {
	const noInputs = "Inputs are not valid"
	device := &gsd.Device{
		Vendor: "fieldgw", Model: "fieldgw " + s.name(), Ident: s.prm.Ident,
		FailSafe: true, Sync: true, Freeze: true, MinInterval: 1,
		MaxDiagnosis: len(dp.Diagnosis{Blocks: noInputsBlock}.Append(nil)),
		Diagnoses:    []gsd.Diagnosis{{Value: 1, Text: noInputs}},
	}
	for _, m := range s.modules {
		device.Modules = append(device.Modules, &gsd.Module{Name: m.Name, Config: m.cfg, Reference: m.Slot, Preset: true})
	}
	if device.Modular = len(s.modules) > 0; device.Modular {
		device.MaxModules, device.MaxInputs, device.MaxOutputs, device.FirstSlot = len(s.modules), s.sizes.Inputs, s.sizes.Outputs, 1
	} else {
		device.Modules = []*gsd.Module{{Name: fmt.Sprintf("%d bytes in, %d bytes out", s.sizes.Inputs, s.sizes.Outputs), Config: s.cfg}}
	}
	if s.v1 {
		const firstDataBit = 24 // behind type, slot and specifier
		alarms := dp.KindOf(dp.DiagnosticAlarm).Bit | dp.KindOf(dp.ProcessAlarm).Bit
		texts := []gsd.Diagnosis{{FirstBit: firstDataBit, LastBit: firstDataBit, Value: 1, Text: noInputs}}
		device.V1 = gsd.V1{Supported: true, ReadWrite: true, MaxRecord: dp.MaxRecord, ResponseTimeout: time.Second, Alarms: alarms, Identification: true}
		device.Parameters.Constant = []byte{dp.EnableV1, alarms, 0}
		device.TypedDiagnoses = map[int][]gsd.Diagnosis{dp.StatusMessage: texts, dp.DiagnosticAlarm: texts}
		device.MaxDiagnosis = len(dp.Diagnosis{Blocks: noInputsStatus}.AppendWith(nil, dp.NewAlarm(0, 0, 0, dp.Zeros(dp.MaxAlarmData))))
	}
	return device
}

// ModuleSizes returns how many input and output bytes a module's configuration stands for.
func ModuleSizes(config []byte) (inputs, outputs int, err error) {
	sizes, err := dp.ParseConfig(config)
	return sizes.Inputs, sizes.Outputs, err
}
