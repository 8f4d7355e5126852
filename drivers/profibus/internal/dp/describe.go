package dp

import (
	"fmt"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
)

var serviceNames = map[fdl.SAP]string{
	SetSlaveAdd: "Set_Slave_Add", ReadInputs: "Rd_Inp", ReadOutputs: "Rd_Outp", GlobalControl: "Global_Control",
	GetCfg: "Get_Cfg", SlaveDiag: "Slave_Diag", SetPrm: "Set_Prm", ChkCfg: "Chk_Cfg",
	Class1: "DP-V1 class 1", AlarmSAP: "DP-V1 alarm", Class2: "DP-V1 class 2",
}

// Describe returns the DP service that a telegram belongs to, if any, and what its
// data mean.
func Describe(t *fdl.Telegram) (service, meaning string) {
	sap, request := t.SSAP, t.IsRequest()
	if request {
		sap = t.DSAP
	}
	switch {
	case t.DSAP == 0 && t.SSAP == 0 && t.FC.IsSRD():
		return "Data_Exchange", fmt.Sprintf("%d output bytes", len(t.Data))
	case t.DSAP == 0 && t.SSAP == 0 && t.FC.Function() == fdl.DL:
		return "Data_Exchange", fmt.Sprintf("%d input bytes", len(t.Data))
	case t.DSAP == 0 && t.SSAP == 0 && t.FC.Function() == fdl.DH:
		return "Data_Exchange", fmt.Sprintf("%d input bytes; a new diagnosis is waiting", len(t.Data))
	case sap == Class1, sap == AlarmSAP:
		meaning = describeV1(t.Data, request)
	case IsClass2(sap) && (t.SSAP == Class2Master || t.DSAP == Class2Master):
		return serviceNames[Class2], describeV1(t.Data, request)
	case sap == SetSlaveAdd && len(t.Data) >= 4:
		meaning = fmt.Sprintf("new address %d for ident 0x%02X%02X", t.Data[0], t.Data[1], t.Data[2])
	case sap == SetPrm && request:
		meaning = describeParameters(t.Data)
	case sap == ChkCfg && request, sap == GetCfg && !request:
		sizes, err := ParseConfig(t.Data)
		if meaning = sizes.String(); err != nil {
			meaning = err.Error()
		}
	case sap == SlaveDiag && !request:
		meaning = describeDiagnosis(t.Data)
	case IsGlobalControl(t):
		meaning = describeControl(t.Data[0], t.Data[1])
	}
	return serviceNames[sap], meaning
}

func describeParameters(data []byte) string {
	p, err := ParseParameters(data)
	if err != nil {
		return err.Error()
	}
	words := fmt.Sprintf("ident 0x%04X, no watchdog", p.Ident)
	if p.Watchdog > 0 {
		words = fmt.Sprintf("ident 0x%04X, watchdog %v", p.Ident, p.Watchdog)
	}
	if mode := bitNames(uint32(p.Mode>>4), "may freeze", "may sync", "unlock", "lock"); mode != "" {
		words += ", " + mode
	}
	words += fmt.Sprintf(", min TSDR %d, groups 0x%02X", p.MinTSDR, p.Groups)
	if len(p.User) > 0 {
		words += fmt.Sprintf(", user parameters % X", p.User)
	}
	return words
}

func describeDiagnosis(data []byte) string {
	d, ok := ParseDiagnosis(data)
	switch {
	case !ok:
		return fmt.Sprintf("a diagnosis has at least %d bytes", diagHeader)
	case d.Master == NoMaster:
		return fmt.Sprintf("ident 0x%04X, no master: %s", d.Ident, d.Words(nil))
	}
	return fmt.Sprintf("ident 0x%04X, master %d: %s", d.Ident, d.Master, d.Words(nil))
}

func describeControl(command, groups byte) string {
	words := bitNames(uint32(command), "", "Clear", "Unfreeze", "Freeze", "Unsync", "Sync")
	if words == "" {
		words = "Operate"
	}
	if groups == 0 {
		return words + ", for all groups"
	}
	return fmt.Sprintf("%s, for groups 0x%02X", words, groups)
}
