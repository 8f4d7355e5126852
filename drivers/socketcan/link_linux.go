package socketcan

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/internal/sys/canframe"
	"github.com/fieldgw/fieldgw/sdk"
)

// An ifinfomsg, which starts every message about a link.
//
//	0 family(1)  2 type(2)  4 index(4)  8 flags(4)  12 flags to change(4)
const atType, atIndex, atFlags, atChange = 2, 4, 8, 12

const bitTimingSize = 32 // a can_bittiming, which starts with the bit rate

var native = binary.NativeEndian

// kernelLink is an interface as rtnetlink shows it.
type kernelLink struct {
	host     *sdk.Host
	name     string
	index    int
	requests *netlink.Conn
	events   int
}

func missing(name string) error { return fmt.Errorf("no such interface %s", name) }

// openLink finds the interface and applies the plan's settings.
func openLink(host *sdk.Host, p *plan) (_ *kernelLink, state linkState, err error) {
	l := &kernelLink{host: host, name: p.Name, events: -1}
	if err = l.connect(); err != nil {
		err = fmt.Errorf("ask the kernel about %s: %w", p.Name, err)
	} else if state, err = l.read(); err == nil && state.hasController {
		err = l.configure(p, state)
	}
	if err != nil {
		l.close()
		return nil, state, err
	}
	host.Watch(l.events, sdk.Readable)
	return l, state, nil
}

func (l *kernelLink) connect() (err error) {
	if l.requests, err = netlink.Dial(unix.NETLINK_ROUTE, nil); err != nil {
		return err
	}
	_ = l.requests.SetOption(netlink.ExtendedAcknowledge, true) // it only improves the errors
	if l.events, err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE); err != nil {
		return err
	}
	return unix.Bind(l.events, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK})
}

func (l *kernelLink) close() {
	if l.requests != nil {
		_ = l.requests.Close()
	}
	if l.events >= 0 {
		_ = unix.Close(l.events)
	}
}

func (l *kernelLink) changed() (changed bool) {
	if l.host.Ready(l.events) == 0 {
		return false
	}
	var start [unix.SizeofNlMsghdr + unix.SizeofIfInfomsg]byte // the rest of each event is cut off
	for {
		if _, err := unix.Read(l.events, start[:]); err != nil {
			return changed || !errors.Is(err, unix.EAGAIN) // ENOBUFS: events were lost
		}
		changed = changed || int(native.Uint32(start[unix.SizeofNlMsghdr+atIndex:])) == l.index
	}
}

// request sends a message about the interface with that name.
func (l *kernelLink) request(kind netlink.HeaderType, flags netlink.HeaderFlags, head []byte, add func(*netlink.AttributeEncoder)) ([]netlink.Message, error) {
	encoder := netlink.NewAttributeEncoder()
	encoder.String(unix.IFLA_IFNAME, l.name)
	if add != nil {
		add(encoder)
	}
	attributes, err := encoder.Encode()
	if err != nil {
		return nil, err
	}
	return l.requests.Execute(netlink.Message{
		Header: netlink.Header{Type: kind, Flags: netlink.Request | flags},
		Data:   append(head, attributes...),
	})
}

func (l *kernelLink) read() (state linkState, err error) {
	replies, err := l.request(unix.RTM_GETLINK, 0, make([]byte, unix.SizeofIfInfomsg), nil)
	if errors.Is(err, unix.ENODEV) {
		return state, missing(l.name)
	} else if err != nil || len(replies) != 1 || len(replies[0].Data) < unix.SizeofIfInfomsg {
		return state, errors.Join(fmt.Errorf("the kernel does not describe %s", l.name), err)
	}
	reply := replies[0].Data
	if native.Uint16(reply[atType:]) != unix.ARPHRD_CAN {
		return state, fmt.Errorf("%s is not a CAN interface", l.name)
	}
	if index := int(native.Uint32(reply[atIndex:])); l.index == 0 {
		l.index = index
	} else if index != l.index {
		return state, fmt.Errorf("%s was replaced", l.name)
	}
	return parseLink(reply)
}

func parseLink(message []byte) (linkState, error) {
	const carrier = unix.IFF_RUNNING | unix.IFF_LOWER_UP
	flags := native.Uint32(message[atFlags:])
	state := linkState{up: flags&unix.IFF_UP != 0, carrier: flags&carrier == carrier, echoes: flags&unix.IFF_ECHO != 0}
	attributes, err := netlink.NewAttributeDecoder(message[unix.SizeofIfInfomsg:])
	if err != nil {
		return state, err
	}
	for attributes.Next() {
		switch attributes.Type() {
		case unix.IFLA_MTU:
			state.fd = attributes.Uint32() >= canframe.FDSize
		case unix.IFLA_LINKINFO:
			attributes.Nested(state.parseInfo)
		}
	}
	return state, attributes.Err()
}

func (s *linkState) parseInfo(attributes *netlink.AttributeDecoder) error {
	for attributes.Next() {
		if attributes.Type() == unix.IFLA_INFO_KIND {
			s.hasController = attributes.String() == "can"
		} else if attributes.Type() == unix.IFLA_INFO_DATA && s.hasController {
			attributes.Nested(s.parseController)
		}
	}
	return nil
}

func (s *linkState) parseController(attributes *netlink.AttributeDecoder) error {
	for attributes.Next() {
		var value [8]byte
		copy(value[:], attributes.Bytes())
		switch first := native.Uint32(value[:]); attributes.Type() {
		case unix.IFLA_CAN_STATE:
			s.errorState = first
		case unix.IFLA_CAN_BITTIMING:
			s.bitrate = max(0, int(int32(first))) // -1 is a rate that the kernel does not know
		case unix.IFLA_CAN_DATA_BITTIMING:
			s.dataBitrate = int(first)
		case unix.IFLA_CAN_RESTART_MS:
			s.restartAfter = time.Duration(first) * time.Millisecond
		case unix.IFLA_CAN_CTRLMODE: // a mask, then the modes
			s.listenOnly = native.Uint32(value[4:])&unix.CAN_CTRLMODE_LISTENONLY != 0
		case unix.IFLA_CAN_BERR_COUNTER:
			s.hasCounters, s.txErrors, s.rxErrors = true, native.Uint16(value[:]), native.Uint16(value[2:])
		}
	}
	return nil
}

// differences lists the plan's settings that the interface does not have.
func (p *plan) differences(s linkState) (found []string) {
	// A controller's clock may not divide to the exact rate.
	differs := func(want, have int) bool { return want != 0 && max(want-have, have-want) > want/200 }
	if differs(p.Bitrate, s.bitrate) {
		found = append(found, fmt.Sprintf("bitrate %d (it has %d)", p.Bitrate, s.bitrate))
	}
	if p.DataBitrate != 0 && (!s.fd || differs(p.DataBitrate, s.dataBitrate)) {
		found = append(found, fmt.Sprintf("dbitrate %d fd on", p.DataBitrate))
	}
	if p.restartAfter != keep && p.restartAfter.Milliseconds() != s.restartAfter.Milliseconds() {
		found = append(found, fmt.Sprintf("restart-ms %d", p.restartAfter.Milliseconds()))
	}
	if p.Bitrate != 0 && p.listenOnly != s.listenOnly {
		found = append(found, fmt.Sprintf("listen-only %t", p.listenOnly))
	}
	return found
}

// configure disturbs the interface only if it is not as the plan wants it.
func (l *kernelLink) configure(p *plan, state linkState) (err error) {
	differences := p.differences(state)
	if len(differences) == 0 {
		if p.Bitrate != 0 && !state.up {
			_ = l.setUp(true) // if not, the port shows that it is down
		}
		return nil
	}
	if err = l.setUp(false); err == nil {
		err = l.change(make([]byte, unix.SizeofIfInfomsg), p.encodeSettings)
	}
	if err == nil {
		err = l.setUp(true)
	}
	if err != nil {
		return fmt.Errorf("set %s to %v: %w", l.name, differences, err)
	}
	return nil
}

func (p *plan) encodeSettings(link *netlink.AttributeEncoder) {
	link.Nested(unix.IFLA_LINKINFO, func(info *netlink.AttributeEncoder) error {
		info.String(unix.IFLA_INFO_KIND, "can")
		info.Nested(unix.IFLA_INFO_DATA, p.encodeController)
		return nil
	})
}

func (p *plan) encodeController(e *netlink.AttributeEncoder) error {
	timing := func(bitrate int) []byte { // the kernel works out the rest
		return native.AppendUint32(make([]byte, 0, bitTimingSize), uint32(bitrate))[:bitTimingSize]
	}
	if p.restartAfter != keep {
		e.Uint32(unix.IFLA_CAN_RESTART_MS, uint32(p.restartAfter.Milliseconds()))
	}
	if p.Bitrate == 0 {
		return nil
	}
	e.Bytes(unix.IFLA_CAN_BITTIMING, timing(p.Bitrate))
	var modes uint32
	if p.listenOnly {
		modes |= unix.CAN_CTRLMODE_LISTENONLY
	}
	if p.DataBitrate != 0 {
		modes |= unix.CAN_CTRLMODE_FD
		e.Bytes(unix.IFLA_CAN_DATA_BITTIMING, timing(p.DataBitrate))
	}
	e.Bytes(unix.IFLA_CAN_CTRLMODE, native.AppendUint32(native.AppendUint32(nil, modes|unix.CAN_CTRLMODE_LISTENONLY), modes))
	return nil
}

func (l *kernelLink) setUp(up bool) error {
	head := make([]byte, unix.SizeofIfInfomsg)
	native.PutUint32(head[atChange:], unix.IFF_UP)
	if up {
		native.PutUint32(head[atFlags:], unix.IFF_UP)
	}
	return l.change(head, nil)
}

func (l *kernelLink) change(head []byte, add func(*netlink.AttributeEncoder)) error {
	_, err := l.request(unix.RTM_NEWLINK, netlink.Acknowledge, head, add)
	if errors.Is(err, unix.EPERM) {
		return errors.New("that needs CAP_NET_ADMIN; grant it, or set the interface up with `ip link` beforehand")
	}
	if refusal, ok := errors.AsType[*netlink.OpError](err); ok {
		return fmt.Errorf("the kernel refuses: %s", cmp.Or(refusal.Message, refusal.Err.Error()))
	}
	return err
}

func (l *kernelLink) restart() error {
	if err := l.setUp(false); err != nil {
		return err
	}
	return l.setUp(true)
}
