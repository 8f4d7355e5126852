package host

import (
	"context"
	"errors"

	"github.com/fieldgw/fieldgw/internal/plugin/control"
	"github.com/fieldgw/fieldgw/sdk"
)

// seater is a Wire whose loop can run a driver itself.
type seater interface {
	Seat() (seat control.Seat, given, unsent uint64, broken <-chan error)
}

// start runs the job's driver where its frames are, in the core or in a process, and has it open the port.
func (s *Supervisor) start(ctx context.Context, job Job, frames socket, open func(context.Context, control.Driver) error) (control.Driver, error) {
	if frames.seat.Loop == nil {
		return s.catalog.launch(ctx, job.Plugins, job.Port.Driver, job.Port.Name, frames.driverEnd, s.log,
			func(ctx context.Context, process *control.Process, _ sdk.Driver) error { return open(ctx, process) })
	}
	builtin, found := s.catalog.builtin(job.Port.Driver)
	if !found {
		return nil, errors.New("only a built-in driver can run in the core")
	}
	driver := control.NewInCore(builtin, frames.seat, s.log)
	return driver, open(ctx, driver)
}
