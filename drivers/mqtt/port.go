package mqtt

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/worker"
)

const (
	firstRedial, lastRedial = 100 * time.Millisecond, 10 * time.Second
	// stableAfter is how long a connection must have lasted for the next try to come quickly.
	stableAfter = 5 * time.Second
	// maxUnacknowledged bounds the values that are under way with QoS 1.
	maxUnacknowledged = 2048
	// topicsPerSubscribe is what the strictest brokers allow.
	topicsPerSubscribe = 8

	online, offline = "online", "offline"
)

type port struct {
	plan   *plan
	host   *sdk.Host
	worker *worker.Worker
	publisher
	commands commands

	conn      *connection // nil between two tries
	accepted  bool
	leaving   bool
	hasFailed bool
	// since is when the connection was started, or else when the next will be.
	since    frame.Time
	redialIn time.Duration

	out, spare []byte
	// pingedAt is when the ping went that is not answered yet, or 0.
	pingAt, pingedAt frame.Time
	lastID           uint16
	unacknowledged   int
	// subscribing has the set-points of each SUBSCRIBE that is not answered yet.
	subscribing map[uint16][]*setPoint
	refusal     string
}

func newPort(p *plan, host *sdk.Host) *port {
	host.SetState(sdk.Down, "connecting to the broker at "+p.address)
	return &port{plan: p, host: host, worker: worker.New(host), redialIn: firstRedial, commands: newCommands(p, host)}
}

func (p *port) Poll(now frame.Time) (frame.Time, error) {
	if err := p.worker.Poll(); err != nil {
		return 0, err
	}
	next := p.tend(now)
	next = min(next, p.publishValues(now))
	if p.conn == nil || p.conn.writing || len(p.out) == 0 {
		return next, nil
	}
	p.conn.writing = true
	p.conn.writes <- p.out
	p.out, p.spare = p.spare[:0], p.out
	return next, nil
}

// tend makes the connection, keeps it alive and gives it up. It returns when to look again.
func (p *port) tend(now frame.Time) frame.Time {
	switch silent := errors.New("it does not answer"); {
	case p.conn == nil && now >= p.since && !p.leaving:
		p.connect(now)
	case p.conn == nil:
	case p.conn.failure != nil:
		p.drop(explain(p.conn.failure, p.accepted), now)
	case !p.accepted && now >= p.since.Add(p.plan.keepAlive), p.pingedAt != 0 && now >= p.pingedAt.Add(p.plan.keepAlive):
		p.drop(silent, now)
	case p.accepted && p.pingedAt == 0 && now >= p.pingAt && !p.leaving:
		p.out, p.pingedAt = appendPacket(p.out, packets.NewControlPacket(packets.Pingreq)), now
	}
	switch {
	case p.leaving:
		return frame.Never
	case p.conn == nil:
		return p.since
	case !p.accepted:
		return p.since.Add(p.plan.keepAlive)
	case p.pingedAt != 0:
		return p.pingedAt.Add(p.plan.keepAlive)
	}
	return p.pingAt
}

// connect asks for a clean session, so that the broker keeps no command for a gateway that is away.
func (p *port) connect(now frame.Time) {
	hello := packets.NewControlPacket(packets.Connect).(*packets.ConnectPacket)
	hello.ProtocolName, hello.ProtocolVersion, hello.CleanSession = "MQTT", 4, true
	hello.ClientIdentifier, hello.Keepalive = p.plan.clientID, uint16(p.plan.keepAlive/time.Second)
	hello.WillFlag, hello.WillRetain, hello.WillQos, hello.WillTopic, hello.WillMessage = true, true, 1, p.plan.statusTopic, []byte(offline)
	hello.UsernameFlag, hello.Username, hello.PasswordFlag, hello.Password = p.plan.username != "", p.plan.username, p.plan.password != nil, p.plan.password
	p.conn, p.since, p.out, p.spare = dial(p.plan, p.worker, p.receive), now, appendPacket(nil, hello), nil
}

func (p *port) drop(cause error, now frame.Time) {
	if p.conn.cancel(); p.accepted && now.Sub(p.since) > stableAfter {
		p.redialIn = firstRedial
	}
	// The wait is partly random, so that the gateways of a plant do not all return at once.
	p.since, p.redialIn = now.Add(p.redialIn/2+rand.N(p.redialIn/2)), min(2*p.redialIn, lastRedial)
	p.conn, p.accepted, p.pingedAt, p.unacknowledged, p.refusal = nil, false, 0, 0, ""
	p.hasFailed = true
	p.commands.withdraw()
	p.host.SetState(sdk.Down, fmt.Sprintf("no connection to the broker at %s: %v", p.plan.address, cause))
}

var refusals = map[byte]string{
	packets.ErrRefusedBadProtocolVersion:    "it does not speak MQTT 3.1.1",
	packets.ErrRefusedIDRejected:            "it refuses the client_id",
	packets.ErrRefusedServerUnavailable:     "it says that it is not available",
	packets.ErrRefusedBadUsernameOrPassword: "it refuses the username or the password",
	packets.ErrRefusedNotAuthorised:         "it does not let this gateway in; check username, password_file and cert_file",
}

func (p *port) receive(from *connection, packet packets.ControlPacket, at frame.Time) {
	if from != p.conn {
		return
	}
	answer, isAnswer := packet.(*packets.ConnackPacket)
	if isAnswer == p.accepted {
		p.drop(errNotMQTT, at)
		return
	}
	switch packet := packet.(type) {
	case nil:
		p.host.DropRx("oversized", 1)
	case *packets.ConnackPacket:
		if answer.ReturnCode == packets.Accepted {
			p.begin(at)
		} else {
			p.drop(fmt.Errorf("%s (code %d)", refusals[answer.ReturnCode], answer.ReturnCode), at)
		}
	case *packets.PublishPacket:
		var held time.Duration // a broker that is late with a ping may have held this command as long
		if p.pingedAt != 0 {
			held = max(at.Sub(p.pingedAt), 0)
		}
		p.commands.take(packet, held+p.host.Now().Sub(at), time.Now())
	case *packets.PubackPacket:
		p.unacknowledged = max(p.unacknowledged-1, 0)
	case *packets.SubackPacket:
		p.subscribed(packet)
	case *packets.PingrespPacket:
		p.pingedAt, p.pingAt = 0, at.Add(p.pingEvery())
	}
}

func (p *port) pingEvery() time.Duration {
	if len(p.plan.setPoints) > 0 {
		return min(p.plan.keepAlive/2, time.Second)
	}
	return p.plan.keepAlive / 2
}

// begin subscribes with QoS 0, at which a broker never sends a message twice.
func (p *port) begin(now frame.Time) {
	p.accepted, p.pingAt, p.subscribing = true, now.Add(p.pingEvery()), map[uint16][]*setPoint{}
	p.host.Count("connections", 1)
	for some := range slices.Chunk(p.plan.setPoints, topicsPerSubscribe) {
		request := packets.NewControlPacket(packets.Subscribe).(*packets.SubscribePacket)
		for _, s := range some {
			request.Topics, request.Qoss = append(request.Topics, s.topic), append(request.Qoss, 0)
		}
		request.MessageID = p.nextID()
		p.out, p.subscribing[request.MessageID] = appendPacket(p.out, request), some
	}
	p.send(p.plan.statusTopic, []byte(online), 1, true)
	p.publishAllAgain()
	p.judge()
}

func (p *port) subscribed(answer *packets.SubackPacket) {
	for i, s := range p.subscribing[answer.MessageID] {
		if i >= len(answer.ReturnCodes) || answer.ReturnCodes[i] > 2 {
			p.refusal = fmt.Sprintf("the broker does not let this gateway subscribe to %s; see its access list", s.topic)
		}
	}
	delete(p.subscribing, answer.MessageID)
	p.judge()
}

func (p *port) judge() {
	if p.refusal != "" {
		p.host.SetState(sdk.Degraded, p.refusal)
	} else if len(p.subscribing) == 0 {
		p.host.SetState(sdk.Up, "")
	}
}

func (p *port) nextID() uint16 {
	p.lastID = max(p.lastID+1, 1)
	return p.lastID
}

func (p *port) send(topic string, payload []byte, qos byte, retain bool) {
	var id uint16
	if qos > 0 {
		id, p.unacknowledged = p.nextID(), p.unacknowledged+1
	}
	p.out = appendPublish(p.out, topic, payload, id, retain)
}

// hasRoom says whether to take values. If not, they wait in the queue, where the newest of each wins.
func (p *port) hasRoom() bool {
	return len(p.out) < p.conn.room && p.unacknowledged < maxUnacknowledged
}

// Finish says offline once every value has been published as bad, and waits for the broker to hang up.
func (p *port) Finish(frame.Time) bool {
	if p.accepted && !p.leaving && len(p.waiting) == 0 {
		p.send(p.plan.statusTopic, []byte(offline), 1, true)
		p.out, p.leaving = appendPacket(p.out, packets.NewControlPacket(packets.Disconnect)), true
	}
	return !p.accepted
}

func (p *port) Report(status *sdk.Status) {
	status.Gauges["topics"] = float64(p.topics)
	if now := p.host.Now(); p.accepted && p.behindSince != 0 && now.Sub(p.behindSince) > time.Second {
		status.Warnings = append(status.Warnings, "the broker takes values more slowly than they come, so only the newest of each is published; give a deadband or a period")
	}
}

func (p *port) Close() error {
	if p.conn != nil {
		p.conn.cancel()
	}
	p.conn = nil
	return p.worker.Close()
}
