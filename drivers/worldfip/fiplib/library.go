//go:build cgo

package main

/*
#cgo LDFLAGS: -ldl
#include "bridge.h"
*/
import "C"

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"runtime/cgo"
	"time"
	"unsafe"

	"github.com/fieldgw/fieldgw/drivers/worldfip"
	"github.com/fieldgw/fieldgw/frame"
)

// library is a loaded shared object.
type library struct{ c *C.struct_fip_library }

func load(path string) (library, error) {
	path, err := filepath.Abs(path) // dlopen would search the system for a bare name
	if err != nil {
		return library{}, err
	}
	name := C.CString(path)
	defer C.free(unsafe.Pointer(name))
	var why *C.char
	l := library{C.bridge_load(name, &why)}
	defer C.free(unsafe.Pointer(why))
	if l.c == nil {
		return l, fmt.Errorf("it cannot be loaded: %s", C.GoString(why))
	}
	return l, l.check()
}

func (l library) check() error {
	if l.c.version != C.FIP_VERSION {
		return fmt.Errorf("it was written for version %d of fieldgw_fip.h, and this driver has version %d", l.c.version, C.FIP_VERSION)
	}
	for _, rule := range []struct {
		broken bool
		text   string
	}{
		{l.c.open == nil || l.c.close == nil || l.c.write_variable == nil, "it lacks open, close or write_variable"},
		{!l.has(C.FIP_STATION | C.FIP_ARBITRATOR), "it declares neither FIP_STATION nor FIP_ARBITRATOR"},
		{l.c.rates[0].bitrate == 0, "it declares no bit rate"},
		{l.has(C.FIP_REQUESTS) && l.c.request_variable == nil, "it declares FIP_REQUESTS, but lacks request_variable"},
		{l.has(C.FIP_MESSAGES) && l.c.send_message == nil, "it declares FIP_MESSAGES, but lacks send_message"},
		{l.has(C.FIP_ACKNOWLEDGES_OTHERS) && l.c.acknowledge == nil, "it declares FIP_ACKNOWLEDGES_OTHERS, but lacks acknowledge"},
	} {
		if rule.broken {
			return errors.New(rule.text)
		}
	}
	return nil
}

func (l library) has(ability C.uint32_t) bool { return l.c.abilities&ability != 0 }

func (l library) reportsScans() bool { return l.has(C.FIP_REPORTS_SCANS) }

func (l library) wantsPolls() bool { return l.c.poll != nil }

func (l library) abilities() worldfip.Abilities {
	a := worldfip.Abilities{
		Station: l.has(C.FIP_STATION), Arbitrator: l.has(C.FIP_ARBITRATOR), Requests: l.has(C.FIP_REQUESTS),
		Messages: l.has(C.FIP_MESSAGES), MessageSlots: l.has(C.FIP_MESSAGE_SLOTS),
		HearsOthers: l.has(C.FIP_HEARS_OTHERS), AcknowledgesOthers: l.has(C.FIP_ACKNOWLEDGES_OTHERS),
		MaxVariables: int(l.c.max_variables), MaxValue: int(l.c.max_value), MaxMessage: int(l.c.max_message),
	}
	for _, r := range l.c.rates {
		if r.bitrate != 0 {
			a.Rates = append(a.Rates, worldfip.Rate{Bitrate: int(r.bitrate), Turnaround: time.Duration(r.turnaround_ns), Silence: time.Duration(r.silence_ns)})
		}
	}
	return a
}

// device is one card of a library. Its methods block, and belong to one thread.
type device struct {
	library
	card   unsafe.Pointer
	handle cgo.Handle
	memory []unsafe.Pointer
}

// errFailed stands in if the library gives no reason of its own.
var errFailed = errors.New("the card's library has failed, and gave no reason")

func errorOf(result C.enum_fip_result) error {
	switch result {
	case C.FIP_OK:
		return nil
	case C.FIP_BUSY:
		return worldfip.ErrBusy
	}
	return errFailed
}

// copyToC returns a copy of the items in C's memory, which lasts until release.
func copyToC[T any](d *device, items ...T) *T {
	var item T
	p := C.calloc(C.size_t(len(items)+1), C.size_t(unsafe.Sizeof(item)))
	d.memory = append(d.memory, p)
	copy(unsafe.Slice((*T)(p), len(items)), items)
	return (*T)(p)
}

func (d *device) identifiers(ids []uint16) *C.uint16_t { return (*C.uint16_t)(copyToC(d, ids...)) }

func (d *device) open(name string, s *worldfip.Setup, to *card) error {
	var variables []C.struct_fip_variable
	for _, v := range s.Variables {
		variables = append(variables, C.struct_fip_variable{id: C.uint16_t(v.ID), size: C.uint16_t(v.Size),
			produced: C.bool(v.Produced), status: C.bool(v.Status), periodic: C.bool(v.Periodic)})
	}
	setup := copyToC(d, C.struct_fip_setup{
		device:  (*C.char)(unsafe.Pointer(copyToC(d, []byte(name)...))),
		bitrate: C.uint32_t(s.Bitrate), turnaround_ns: C.uint32_t(s.Turnaround), silence_ns: C.uint32_t(s.Silence),
		retries: C.uint32_t(s.Retries), max_message: C.uint32_t(s.MaxMessage), station: C.uint8_t(s.Station),
		variable_count: C.uint32_t(len(variables)), variables: copyToC(d, variables...),
		message_id_count: C.uint32_t(len(s.MessageIDs)), message_ids: d.identifiers(s.MessageIDs),
		table: d.table(s.Table),
	})
	host := copyToC(d, C.struct_bridge_host{})
	d.handle = cgo.NewHandle(to)
	C.bridge_init(host, C.uintptr_t(d.handle))
	card := copyToC[unsafe.Pointer](d)
	err := errorOf(C.bridge_open(d.c, setup, host, card))
	if d.card = *card; err != nil {
		d.release()
	}
	return err
}

func (d *device) table(t *worldfip.Table) *C.struct_fip_table {
	if t == nil {
		return nil
	}
	var scans []C.struct_fip_scan
	for i, cycle := range t.Cycles {
		for _, s := range cycle {
			scans = append(scans, C.struct_fip_scan{microcycle: C.uint32_t(i), id: C.uint16_t(s.ID), message: C.bool(s.Message)})
		}
	}
	return copyToC(d, C.struct_fip_table{
		microcycle_ns: C.int64_t(t.Microcycle), message_end_ns: C.int64_t(t.MessageEnd), aperiodic_end_ns: C.int64_t(t.AperiodicEnd),
		microcycles: C.uint32_t(len(t.Cycles)), scan_count: C.uint32_t(len(scans)), scans: copyToC(d, scans...),
		polled_count: C.uint32_t(len(t.Polled)), polled: d.identifiers(t.Polled),
		synchronous: C.bool(t.Synchronous), padding_id: C.uint16_t(t.PaddingID),
	})
}

func (d *device) close() {
	C.bridge_close(d.c, d.card)
	d.release()
}

func (d *device) release() {
	d.handle.Delete()
	for _, p := range d.memory {
		C.free(p)
	}
}

func bytesOf(b []byte) *C.uint8_t { return (*C.uint8_t)(unsafe.SliceData(b)) }

func (d *device) write(v worldfip.Value, refreshed bool) error {
	return errorOf(C.bridge_write(d.c, d.card, C.struct_fip_value{id: C.uint16_t(v.ID), size: C.uint16_t(len(v.Data)),
		refreshed: C.bool(refreshed), fresh_until: C.int64_t(v.FreshUntil), serial: C.uint32_t(v.Serial)}, bytesOf(v.Data)))
}

func (d *device) request(id uint16, urgent bool) error {
	return errorOf(C.bridge_request(d.c, d.card, C.uint16_t(id), C.bool(urgent)))
}

func (d *device) send(m worldfip.Message) error {
	if m.Deadline == 0 {
		m.Deadline = frame.Never
	}
	return errorOf(C.bridge_send(d.c, d.card, C.struct_fip_message{src: C.uint32_t(m.Src), dst: C.uint32_t(m.Dst),
		acknowledged: C.bool(m.Acknowledged), size: C.uint16_t(len(m.Data)), deadline: C.int64_t(m.Deadline)}, bytesOf(m.Data)))
}

func (d *device) acknowledge(stations worldfip.StationSet) error {
	return errorOf(C.bridge_acknowledge(d.c, d.card, bytesOf(stations[:])))
}

func (d *device) poll() error { return errorOf(C.bridge_poll(d.c, d.card)) }

// The library calls what follows, from any thread.

func cardOf(handle C.uintptr_t) *card { return cgo.Handle(handle).Value().(*card) }

func copyFromC(data *C.uint8_t, size C.uint16_t) []byte {
	return bytes.Clone(unsafe.Slice((*byte)(data), size))
}

// timeOf takes 0, and a time that is yet to come, for now.
func timeOf(at C.int64_t) frame.Time {
	if now := frame.Now(); at == 0 || frame.Time(at) > now {
		return now
	}
	return frame.Time(at)
}

//export variableReceived
func variableReceived(handle C.uintptr_t, id C.uint16_t, data *C.uint8_t, size C.uint16_t, refreshed C.bool, at C.int64_t) {
	c, value, when := cardOf(handle), copyFromC(data, size), timeOf(at)
	c.postInput(func() { c.handler.VariableReceived(uint16(id), value, bool(refreshed), when) })
}

//export variableSent
func variableSent(handle C.uintptr_t, id C.uint16_t, serial C.uint32_t) {
	cardOf(handle).scanned(uint16(id), uint32(serial))
}

//export messageReceived
func messageReceived(handle C.uintptr_t, m *C.struct_fip_message, at C.int64_t) {
	c, when := cardOf(handle), timeOf(at)
	message := worldfip.Message{Src: uint32(m.src), Dst: uint32(m.dst), Acknowledged: bool(m.acknowledged), Data: copyFromC(m.data, m.size)}
	c.postInput(func() { c.handler.MessageReceived(message, when) })
}

//export messageDone
func messageDone(handle C.uintptr_t, outcome C.int) {
	cardOf(handle).endMessage(worldfip.Outcome(min(uint(outcome), uint(worldfip.Unacknowledged))))
}

//export framesCounted
func framesCounted(handle C.uintptr_t, total C.uint64_t) { cardOf(handle).frames.Store(uint64(total)) }

//export dropsCounted
func dropsCounted(handle C.uintptr_t, reason *C.char, total C.uint64_t) {
	cardOf(handle).countDrops(C.GoString(reason), uint64(total))
}

//export cardFailed
func cardFailed(handle C.uintptr_t, why *C.char) {
	cardOf(handle).worker.Fail(fmt.Errorf("%.300s", C.GoString(why)))
}
