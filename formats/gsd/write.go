package gsd

import (
	"fmt"
	"strings"
)

var rateNames = []string{"9.6", "19.2", "31.25", "45.45", "93.75", "187.5", "500", "1.5M", "3M", "6M", "12M"}

// Text returns the file for a device without user parameters, as engineering tools
// want it: ASCII, lines of at most 80 characters that end in CR LF, and texts of at
// most 32. Of the diagnoses it has the single bits. The comments go at its head.
func (d *Device) Text(comments ...string) []byte {
	var file []byte
	line := func(format string, args ...any) { file = fmt.Appendf(file, format+"\r\n", args...) }
	flag := map[bool]int{true: 1}
	for _, comment := range comments {
		line("; %.78s", ascii(comment))
	}
	line("#Profibus_DP")
	line("GSD_Revision = 2")
	line(`Vendor_Name = "%.32s"`, ascii(d.Vendor))
	line(`Model_Name = "%.32s"`, ascii(d.Model))
	line(`Revision = "1"`)
	line("Ident_Number = 0x%04X", d.Ident)
	line("Protocol_Ident = 0")
	line("Station_Type = 0")
	line(`Hardware_Release = "1"`)
	line(`Software_Release = "1"`)
	for _, name := range rateNames {
		if replyTime, supported := d.Rates[name]; supported {
			line("%s_supp = 1", name)
			line("MaxTsdr_%s = %d", name, replyTime)
		}
	}
	line("Slave_Family = 9") // gateways
	line("Auto_Baud_supp = 0")
	line("Set_Slave_Add_supp = 0")
	line("Freeze_Mode_supp = %d", flag[d.Freeze])
	line("Sync_Mode_supp = %d", flag[d.Sync])
	line("Fail_Safe = %d", flag[d.FailSafe])
	line("Min_Slave_Intervall = %d", d.MinInterval)
	line("Max_Diag_Data_Len = %d", d.MaxDiagnosis)
	line("User_Prm_Data_Len = 0")
	if line("Modular_Station = %d", flag[d.Modular]); d.Modular {
		line("Max_Module = %d", d.MaxModules)
		line("Max_Input_Len = %d", d.MaxInputs)
		line("Max_Output_Len = %d", d.MaxOutputs)
		line("Max_Data_Len = %d", d.MaxInputs+d.MaxOutputs)
	}
	for _, known := range d.Diagnoses {
		if known.FirstBit == known.LastBit && known.Value == 1 {
			line(`Unit_Diag_Bit(%d) = "%.32s"`, known.FirstBit, ascii(known.Text))
		}
	}
	for _, m := range d.Modules {
		line(`Module = "%.32s" %s`, ascii(m.Name), byteList(m.Config))
		line("EndModule")
	}
	return file
}

func byteList(data []byte) string {
	const perLine = 6
	var list strings.Builder
	for i, b := range data {
		if i > 0 {
			list.WriteByte(',')
		}
		if i > 0 && i%perLine == 0 {
			list.WriteString("\\\r\n")
		}
		fmt.Fprintf(&list, "0x%02X", b)
	}
	return list.String()
}

// ascii replaces what could end a text or a line, or be read in another code page.
func ascii(text string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' || r == '"' || r == '\\' {
			return '_'
		}
		return r
	}, text)
}
