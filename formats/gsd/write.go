package gsd

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

var rateNames = []string{"9.6", "19.2", "31.25", "45.45", "93.75", "187.5", "500", "1.5M", "3M", "6M", "12M"}

// Text returns the file for a device whose only user parameters are constant, as engineering tools
// want it: ASCII, lines of at most 80 characters that end in CR LF, and texts of at
// most 32. Of the diagnoses it has the single bits. The comments go at its head.
func (d *Device) Text(comments ...string) []byte {
	var file []byte
	line := func(format string, args ...any) { file = fmt.Appendf(file, format+"\r\n", args...) }
	flag := map[bool]int{true: 1}
	for _, comment := range comments {
		for part := range slices.Chunk([]byte(ascii(comment)), 78) {
			line("; %s", part)
		}
	}
	line("#Profibus_DP")
	preset := slices.ContainsFunc(d.Modules, func(m *Module) bool { return m.Preset })
	if d.V1.Supported || preset {
		line("GSD_Revision = 5")
	} else {
		line("GSD_Revision = 2")
	}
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
	if line("User_Prm_Data_Len = %d", len(d.Parameters.Constant)); len(d.Parameters.Constant) > 0 {
		line("User_Prm_Data = %s", byteList(d.Parameters.Constant))
		line("Max_User_Prm_Data_Len = %d", len(d.Parameters.Constant))
	}
	d.V1.write(line)
	if line("Modular_Station = %d", flag[d.Modular]); d.Modular {
		line("Max_Module = %d", d.MaxModules)
		line("Max_Input_Len = %d", d.MaxInputs)
		line("Max_Output_Len = %d", d.MaxOutputs)
		line("Max_Data_Len = %d", d.MaxInputs+d.MaxOutputs)
		line("Modul_Offset = %d", d.FirstSlot)
	}
	bits := func(prefix string, diagnoses []Diagnosis) {
		for _, known := range diagnoses {
			if known.FirstBit == known.LastBit && known.Value == 1 {
				line(`%sUnit_Diag_Bit(%d) = "%.32s"`, prefix, known.FirstBit, ascii(known.Text))
			}
		}
	}
	bits("", d.Diagnoses)
	for _, kind := range slices.Sorted(maps.Keys(d.TypedDiagnoses)) {
		line("UnitDiagType = %d", kind)
		bits("X_", d.TypedDiagnoses[kind])
		line("EndUnitDiagType")
	}
	if preset {
		line("FixPresetModules = 1")
	}
	for _, m := range d.Modules {
		if line(`Module = "%.32s" %s`, ascii(m.Name), byteList(m.Config)); m.Reference != 0 {
			line("%d", m.Reference)
		}
		if m.Preset {
			line("Preset = 1")
		}
		line("EndModule")
	}
	return file
}

func (v *V1) write(line func(format string, args ...any)) {
	if !v.Supported {
		return
	}
	line("DPV1_Slave = 1")
	if v.ReadWrite {
		line("C1_Read_Write_supp = 1")
		line("C1_Max_Data_Len = %d", v.MaxRecord)
		line("C1_Response_Timeout = %d", v.ResponseTimeout/timeoutStep)
	}
	for _, alarm := range alarmKeywords {
		if v.Alarms&alarm.bit != 0 {
			line("%s_Alarm_supp = 1", alarm.name)
		}
	}
	if v.Alarms != 0 {
		line("Alarm_Type_Mode_supp = 1")
	}
	if v.Identification {
		line("Ident_Maintenance_supp = 1")
	}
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
