package socketcan

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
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

var native = binary.NativeEndian

// kernelLink is an interface as rtnetlink shows it.
type kernelLink struct {
	host     *sdk.Host
	name     string
	index    int
	requests *netlink.Conn
	events   int
	applied  applied
}

func missing(name string) error { return fmt.Errorf("no such interface %s", name) }

// openLink finds the interface and applies the plan's settings.
func openLink(host *sdk.Host, p *plan) (_ *kernelLink, state linkState, err error) {
	l := &kernelLink{host: host, name: p.Name, events: -1}
	if err = l.connect(); err != nil {
		err = fmt.Errorf("ask the kernel about %s: %w", p.Name, err)
	} else if state, err = l.read(); err == nil && state.hasController {
		l.applied, err = p.apply(l, l.index, state)
		l.applied.echoesEarly = slices.Contains(earlyEchoes, l.driverName())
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
			s.nominal.timing = parseTiming(attributes.Bytes())
		case unix.IFLA_CAN_DATA_BITTIMING:
			s.data.timing = parseTiming(attributes.Bytes())
		case unix.IFLA_CAN_BITTIMING_CONST:
			s.nominal.computed = true
		case unix.IFLA_CAN_DATA_BITTIMING_CONST:
			s.data.computed = true
		case unix.IFLA_CAN_BITRATE_CONST:
			s.nominal.rates = parseRates(attributes.Bytes())
		case unix.IFLA_CAN_DATA_BITRATE_CONST:
			s.data.rates = parseRates(attributes.Bytes())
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

func parseTiming(b []byte) (t timing) {
	if _, err := binary.Decode(b, native, &t); err != nil || t.Bitrate == math.MaxUint32 { // a rate that the kernel does not know
		return timing{}
	}
	return t
}

func parseRates(b []byte) (rates []int) {
	for ; len(b) >= 4; b = b[4:] {
		rates = append(rates, int(native.Uint32(b)))
	}
	return rates
}

// set sends a change to the controller. The kernel takes one only while the interface is down.
func (l *kernelLink) set(c change) error {
	return l.change(make([]byte, unix.SizeofIfInfomsg), func(link *netlink.AttributeEncoder) {
		link.Nested(unix.IFLA_LINKINFO, func(info *netlink.AttributeEncoder) error {
			info.String(unix.IFLA_INFO_KIND, "can")
			info.Nested(unix.IFLA_INFO_DATA, c.encode)
			return nil
		})
	})
}

func (c change) encode(e *netlink.AttributeEncoder) error {
	for kind, t := range map[uint16]*timing{unix.IFLA_CAN_BITTIMING: c.nominal, unix.IFLA_CAN_DATA_BITTIMING: c.data} {
		if t != nil {
			e.Do(kind, func() ([]byte, error) { return binary.Append(nil, native, t) })
		}
	}
	if c.modeMask != 0 {
		e.Bytes(unix.IFLA_CAN_CTRLMODE, native.AppendUint32(native.AppendUint32(nil, c.modeMask), c.modes))
	}
	if c.restartAfter != nil {
		e.Uint32(unix.IFLA_CAN_RESTART_MS, uint32(c.restartAfter.Milliseconds()))
	}
	return nil
}

// driverName returns that of the interface's kernel driver, or "".
func (l *kernelLink) driverName() string {
	info, err := unix.IoctlGetEthtoolDrvinfo(l.events, l.name)
	if err != nil {
		return ""
	}
	return unix.ByteSliceToString(info.Driver[:])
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
		return errNoPrivilege
	} else if errors.Is(err, unix.EBUSY) {
		return errRunning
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
