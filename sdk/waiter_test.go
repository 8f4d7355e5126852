package sdk_test

import (
	"net"
	"testing"

	"github.com/fieldgw/fieldgw/drivers/cannelloni"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func TestARunnerWithoutAWaiterServesARealDevice(t *testing.T) {
	far, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer far.Close()
	var delivered string
	setup := sdktest.Configure(t, cannelloni.Driver(), "hall", "transport = 'tcp-client'\nremote = '"+far.Addr().String()+"'")
	const now = frame.Time(1) // it stands still, so only the socket's readiness can cause a read
	runner := sdk.NewRunner(setup, sdk.Env{Deliver: func(f *frame.Frame) bool { delivered = f.String(); return true }})
	defer runner.Close()
	if wait := runner.Poll(now).Sub(now); wait.Milliseconds() > 1 {
		t.Errorf("the socket is not looked at for %v", wait)
	}
	conn, err := far.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_, _ = conn.Write([]byte("CANNELLONIv1\x00\x00\x01\x23\x01\xAB"))
	sdktest.Eventually(t, "the frame", func() bool { runner.Poll(now); return delivered == "123#AB" })
}
