package router

import (
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	// reportPatience is how long after a peer's return its report on its ports may take. A
	// vendor's link may carry none.
	reportPatience = time.Second
	// returnSlack is how old a frame from a link may be that comes with the end of a silence.
	// Older ones were held up by whatever caused the silence.
	returnSlack = 20 * time.Millisecond
)

// judgement sums up the causes of a notify. It has control while none holds and none is unknown.
type judgement struct {
	// cause is the first that holds, in words.
	cause string
	// awaited is the first that is not known yet.
	awaited string
	// blind says why a cause cannot be watched.
	blind string
	// due is when time alone can change this.
	due frame.Time
}

func keepFirst(text *string, format string, args ...any) {
	if *text == "" {
		*text = fmt.Sprintf(format, args...)
	}
}

func (r *Router) judge(n *notice, now frame.Time) judgement {
	j := judgement{due: frame.Never}
	if !r.assumeUp {
		j.peer(n, now)
		for _, i := range n.Ports {
			switch name, state := r.config.Ports[i].Name, r.ports[i].state; state {
			case sdk.Up:
			case Starting, "":
				keepFirst(&j.awaited, "port %s has not started yet", name)
			default:
				keepFirst(&j.cause, "port %s is %s", name, state)
			}
		}
	}
	for _, l := range n.listeners {
		if j.listener(l, now); l.Node != 0 {
			r.nodeState(&j, l, now)
		}
	}
	return j
}

func (j *judgement) peer(n *notice, now frame.Time) {
	var latest *endpoint
	everUp := false
	for _, e := range n.paths {
		everUp = everUp || e.upAt != 0
		if e.up && (latest == nil || e.report.at > latest.report.at) {
			latest = e
		}
	}
	switch {
	case len(n.paths) == 0:
	case !everUp:
		keepFirst(&j.awaited, "peer %s has not been heard yet", n.Peer)
	case latest == nil:
		keepFirst(&j.cause, "peer %s is lost", n.Peer)
	default:
		for _, name := range n.PeerPorts {
			j.peerPort(n.Peer, name, latest, now)
		}
	}
}

func (j *judgement) peerPort(peer, name string, path *endpoint, now frame.Time) {
	report, patience := &path.report, path.upAt.Add(reportPatience)
	switch state, listed := report.Ports[name]; {
	case state == sdk.Up:
	case state == Starting:
		keepFirst(&j.awaited, "port %s of peer %s has not started yet", name, peer)
	case listed:
		keepFirst(&j.cause, "port %s of peer %s is %s", name, peer, state)
	case report.Known && !report.incomplete:
		keepFirst(&j.cause, "peer %s has no port named %s", peer, name)
	case report.Known:
		keepFirst(&j.blind, "cannot know the state of port %s, because peer %s has too many ports to report them all. Give its ports shorter names.", name, peer)
	case report.at == 0 && now < patience:
		keepFirst(&j.awaited, "peer %s has not reported its ports yet", peer)
		j.due = min(j.due, patience)
	default:
		keepFirst(&j.blind, "cannot know the state of port %s, because peer %s does not report its ports. Only the loss of the peer is noticed. Upgrade fieldgw there.", name, peer)
	}
}

// listener notices when one sort of frame stays away.
type listener struct {
	*config.Quiet
	notice *notice
	// heardAt is when the latest entered, or 0.
	heardAt frame.Time
	quiet   bool
	nodeWatch
}

func (j *judgement) listener(l *listener, now frame.Time) {
	switch until := l.heardAt.Add(l.After); {
	case l.heardAt == 0:
		keepFirst(&j.awaited, "%s has not been heard yet", l.Source)
	case l.quiet || now > until:
		l.quiet = true
		keepFirst(&j.cause, "%s has been quiet for more than %v", l.Source, l.After)
	default:
		j.due = min(j.due, until+1)
	}
}

// hear goes by when a frame entered, so that neither a replay nor a pause of this gateway deceives it.
func (r *Router) hear(l *listener, from *endpoint, f *frame.Frame, now frame.Time) {
	if f.Has(frame.Invalid) || f.Entered < l.heardAt || !l.Hears(f) {
		return
	}
	if !l.quiet && l.heardAt != 0 {
		if f.Entered.Sub(l.heardAt) <= l.After {
			l.heardAt = f.Entered
			return
		}
		r.review(l.notice, now, now)
	}
	if now.Sub(f.Entered) > l.After {
		return
	}
	l.heardAt, l.quiet = f.Entered, false
	returned := f.Entered
	if from.Peer != 0 {
		returned = max(returned, now.Add(-returnSlack))
	}
	r.review(l.notice, returned, now)
}
