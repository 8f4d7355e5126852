package udp

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func TestKernelMarksEachDatagram(t *testing.T) {
	for _, c := range []struct {
		from, to      string
		level, option int
	}{
		{"127.0.0.1:0", "127.0.0.1:0", unix.IPPROTO_IP, unix.IP_RECVTOS},
		{"[::]:0", "127.0.0.1:0", unix.IPPROTO_IP, unix.IP_RECVTOS},
		{"[::1]:0", "[::1]:0", unix.IPPROTO_IPV6, unix.IPV6_RECVTCLASS},
	} {
		t.Run(c.from, func(t *testing.T) {
			ear, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(c.to)))
			if err != nil {
				need.Missing(t, "the loopback address "+c.to)
			}
			t.Cleanup(func() { _ = ear.Close() })
			raw, _ := ear.SyscallConn()
			_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), c.level, c.option, 1) })
			_ = ear.SetDeadline(time.Now().Add(sdktest.Patience))

			host := sdk.NewRunner(&sdk.Setup{Info: sdk.PortInfo{Bus: frame.CAN}}, sdk.Env{}).Host()
			conn, err := Open(host, Config{Listen: netip.MustParseAddrPort(c.from), DSCP: 8})
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { _ = conn.Close() })
			for _, step := range []struct{ given, want uint8 }{{46, 46}, {0, 8}, {34, 34}} {
				if _, err := conn.Write([]medium.Packet{{Data: []byte{1}, Addr: ear.LocalAddr().(*net.UDPAddr).AddrPort(), DSCP: step.given}}); err != nil {
					t.Fatal(err)
				}
				control := make([]byte, 64)
				_, n, _, _, err := ear.ReadMsgUDP(make([]byte, 8), control)
				messages, _ := unix.ParseSocketControlMessage(control[:n])
				if err != nil || len(messages) != 1 || messages[0].Data[0]>>2 != step.want {
					t.Errorf("sent with %d, it came with %v: %v", step.given, messages, err)
				}
			}
		})
	}
}
