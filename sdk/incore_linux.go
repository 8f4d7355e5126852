package sdk

import "github.com/fieldgw/fieldgw/internal/plugin/control"

func init() {
	control.InCoreMethods = func(driver any, place *control.InCore) map[string]control.Method {
		s := &server{driver: driver.(Driver), start: func(setup *Setup) (*Session, error) {
			session := newSession(setup, place.Loop, place.Frames, place.Log)
			place.Loop.Go(func() { session.runInCore(place) })
			return session, nil
		}}
		return s.methods()
	}
}

// runInCore does after a panic what the end of a process would: it releases the device, and
// closes the frames.
func (s *Session) runInCore(place *control.InCore) {
	if place.Guard(s.loop) {
		return
	}
	if !place.Guard(s.runner.Close) {
		s.runner.port = nil
	}
	s.end()
}
