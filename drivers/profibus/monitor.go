package profibus

import (
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
)

// monitor delivers what it hears, and never sends.
type monitor struct {
	bystander
	port *port
}

func (m *monitor) heard(t *fdl.Telegram, now frame.Time) {
	if t.Start != fdl.SD4 || m.port.tokens {
		m.port.deliver(event(idTelegram, t, now))
	}
}
