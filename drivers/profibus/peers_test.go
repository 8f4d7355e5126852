package profibus

import (
	"fmt"
	"os/exec"
	"slices"
	"testing"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/pty"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// These peers are small programs around other people's stacks, on a pseudo-terminal:
//
//	stm32-dp-slave DEVICE            CProfibusSlave of github.com/joao404/Profibus_STM32F1_Slave, as slave 11
//	                                 with ident 0x002B, whose two input bytes are its outputs inverted
//	profirust-master DEVICE ROUNDS   github.com/Rahix/profirust as master 2 with HSA 4 and a slot time of 2000 bits
//	                                 at 19200 bit/s. It exits with 0 once slave 8 has inverted so many outputs.

// runIndependentSlave has our master, at address 1, start that slave.
func runIndependentSlave(t *testing.T, line *pty.Hub) *sdktest.Port {
	slave := exec.CommandContext(t.Context(), need.Peer(t, "stm32-dp-slave"), plug(t, line))
	if err := slave.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = slave.Wait() })
	return sdktest.Start(t, Driver(), "plc", fmt.Sprintf("device = '%s'\nbaud = 19200\nslot_bits = 2000\nrole = 'master'\naddress = 1\nhsa = 4\n"+
		"[slave.stm32]\naddress = 11\nident = 0x2B\ninputs = 2\noutputs = 2\nwatchdog = '2s'", plug(t, line)))
}

func wantInverted(t *testing.T, master *sdktest.Port, value byte) {
	outputs := sdktest.Frame(t, fmt.Sprintf("profibus:id=11,state#42%02X", value))
	master.Send(outputs)
	sdktest.Eventually(t, "the inverted outputs", func() bool {
		return slices.ContainsFunc(master.Drain(), func(f frame.Frame) bool { return slices.Equal(f.Data, []byte{0xBD, ^value}) })
	})
}

func TestPeerSlaveIsRunByOurMaster(t *testing.T) {
	line := &pty.Hub{}
	t.Cleanup(line.Close)
	master := runIndependentSlave(t, line)
	for value := range byte(50) {
		wantInverted(t, master, value)
	}
	t.Log(master.Status().Counters)
}

func TestPeerProfirustRunsOurSlaveAndSharesTheRingWithOurMaster(t *testing.T) {
	profirust, line := need.Peer(t, "profirust-master"), &pty.Hub{}
	t.Cleanup(line.Close)
	master := runIndependentSlave(t, line)
	planttest.New(t).Run("cell", fmt.Sprintf(inverter, plug(t, line)))
	ended := make(chan error, 1)
	var printed []byte
	theirs := exec.CommandContext(t.Context(), profirust, plug(t, line), "100")
	go func() {
		var err error
		printed, err = theirs.CombinedOutput()
		ended <- err
	}()
	before := master.Await("two masters in the ring", func(s sdk.Status) bool { return s.Gauges["masters"] == 2 }).Counters["tokens"]
	for value := byte(0); len(ended) == 0; value++ {
		wantInverted(t, master, value)
	}
	err, counters := <-ended, master.Status().Counters
	if t.Logf("%s%d token visits in the shared ring; %v", printed, counters["tokens"]-before, counters); err != nil {
		t.Fatal(err)
	}
}
