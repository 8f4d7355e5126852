package profibus

import (
	"cmp"
	"fmt"
	"log/slog"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// watched is a dp.Slave whose changes are counted, and go into the journal.
type watched struct {
	slave   dp.Slave
	host    *sdk.Host
	subject string
	told    string // the complaint that the journal has
	running bool   // as the journal has it
}

func (w *watched) answer(t *fdl.Telegram, now frame.Time) fdl.Answer {
	w.watch(now)
	answer := w.slave.Answer(t, now)
	if t.DSAP == dp.DataExchange && answer.Reply.FC != fdl.RS {
		if w.host.Count("exchanges", 1); !w.running {
			w.running, w.told = true, ""
			w.host.Event(slog.LevelInfo, w.subject, fmt.Sprintf("it exchanges data with master %d", w.slave.Master))
		}
	}
	w.tell()
	return answer
}

func (w *watched) watch(now frame.Time) frame.Time {
	expired, next := w.slave.Watch(now)
	if expired {
		w.host.Count("watchdog_expired", 1)
	}
	w.tell()
	return next
}

func (w *watched) tell() {
	if complaint := w.slave.Complaint; complaint != "" && complaint != w.told {
		w.running, w.told = false, complaint
		w.host.Event(slog.LevelWarn, w.subject, "no data exchange: "+complaint)
	}
}

// report returns 1 if the slave is exchanging data.
func (w *watched) report(status *sdk.Status, device string, address byte) int {
	name, slave := w.subject, &w.slave
	entry := sdk.DeviceStatus{Name: device, Address: uint32(address), Up: slave.State == dp.DataExch && !slave.Deserted}
	if !entry.Up {
		entry.Reason = cmp.Or(slave.Complaint, slave.State.String())
	}
	switch status.Devices = append(status.Devices, entry); {
	case slave.Deserted:
		warn(status, "%s: %s", name, slave.Complaint)
		return 0
	case slave.State != dp.DataExch && slave.Complaint != "":
		warn(status, "%s is %v: %s", name, slave.State, slave.Complaint)
		return 0
	case slave.State != dp.DataExch:
		note(status, "%s is %v", name, slave.State)
		return 0
	case slave.Cleared:
		note(status, "%s: master %d is in Clear, so the outputs are safe", name, slave.Master)
	case slave.Parameters.Watchdog == 0:
		note(status, "%s: master %d has set no watchdog, so its failure is noticed only after a second or more", name, slave.Master)
	}
	return 1
}
