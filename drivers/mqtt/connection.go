package mqtt

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"
	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/device/worker"
)

const (
	// maxPacket is the longest packet that is read. A longer one is skipped.
	maxPacket = 16 << 10
	// kernelUnsent keeps a backlog out of the kernel, where no newer value can replace it.
	kernelUnsent = 64 << 10

	leastRoom, mostRoom = 16 << 10, 2 << 20
	longestWait         = 250 * time.Millisecond
)

var errOversized = errors.New("the packet is too long")

// connection is one try at the broker. Its goroutines do all that blocks, TLS included, and
// report through the worker. Its fields belong to the port.
type connection struct {
	writes chan []byte
	cancel context.CancelFunc
	// writing is set while the writer has a buffer, and failure once the connection has ended.
	writing bool
	failure error
	// room is how many bytes may wait for the writer.
	room int
}

// wrote keeps room at what the broker takes in longestWait, so that no value grows old in a buffer.
func (c *connection) wrote(bytes int, took time.Duration) {
	if c.writing = false; took > longestWait {
		c.room = max(bytes/2, leastRoom)
	} else {
		c.room = min(c.room+bytes, mostRoom)
	}
}

// dial returns at once. receive is called in the port's Poll, with nil for a packet that was too long.
func dial(p *plan, w *worker.Worker, receive func(c *connection, packet packets.ControlPacket, at frame.Time)) *connection {
	ctx, cancel := context.WithCancel(context.Background())
	c := &connection{writes: make(chan []byte, 1), cancel: cancel, room: 8 * leastRoom}
	w.Go(func(context.Context) error {
		conn, err := p.connect(ctx)
		if err == nil {
			context.AfterFunc(ctx, func() { _ = conn.Close() })
			w.Go(func(context.Context) error { return c.write(ctx, conn, w) })
			err = c.read(conn, w, receive)
		}
		_ = w.Call(func() { c.failure = err }) // unless the port has closed
		return nil
	})
	return c
}

func (p *plan) connect(ctx context.Context) (net.Conn, error) {
	dialer := &net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { // every TCP socket has these
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, kernelUnsent)
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(p.keepAlive/time.Millisecond))
		})
	}}
	if p.tls != nil {
		return (&tls.Dialer{NetDialer: dialer, Config: p.tls}).DialContext(ctx, "tcp", p.address)
	}
	return dialer.DialContext(ctx, "tcp", p.address)
}

// write leaves it to read to report a broken connection, as that gets the broker's own reason.
func (c *connection) write(ctx context.Context, conn net.Conn, w *worker.Worker) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case buffer := <-c.writes:
			started := time.Now()
			_, err := conn.Write(buffer)
			took := time.Since(started)
			if err != nil || w.Call(func() { c.wrote(len(buffer), took) }) != nil {
				return nil
			}
		}
	}
}

func (c *connection) read(conn net.Conn, w *worker.Worker, receive func(*connection, packets.ControlPacket, frame.Time)) error {
	input := bufio.NewReader(conn)
	for {
		// What has come together is handed over together. Waiting for the port then holds a flood back in TCP.
		var batch []packets.ControlPacket
		var at frame.Time
		var err error
		for err == nil && (len(batch) == 0 || len(batch) < 1024 && hasPacket(input)) {
			var packet packets.ControlPacket
			if packet, err = readPacket(input); err == nil || errors.Is(err, errOversized) {
				batch, at, err = append(batch, packet), frame.Now(), nil
			}
		}
		closed := w.Call(func() {
			for _, packet := range batch {
				receive(c, packet, at)
			}
		})
		if err != nil || closed != nil {
			return err
		}
	}
}

// hasPacket reports whether a whole packet can be read without waiting.
func hasPacket(input *bufio.Reader) bool {
	waiting, _ := input.Peek(input.Buffered())
	if len(waiting) < 2 {
		return false
	}
	length, size := binary.Uvarint(waiting[1:])
	return size > 0 && length <= uint64(len(waiting)-1-size)
}

// readPacket bounds the length, as Paho would allocate whatever the header says.
func readPacket(input *bufio.Reader) (packets.ControlPacket, error) {
	first, err := input.ReadByte()
	if err != nil {
		return nil, err
	}
	length, err := binary.ReadUvarint(input)
	switch {
	case err != nil:
		return nil, err
	case length >= 1<<28 || length > maxPacket && first>>4 != packets.Publish:
		return nil, errNotMQTT
	case length > maxPacket:
		if _, err := input.Discard(int(length)); err != nil {
			return nil, err
		}
		return nil, errOversized
	}
	whole := binary.AppendUvarint([]byte{first}, length)
	header := len(whole)
	whole = append(whole, make([]byte, length)...)
	if _, err := io.ReadFull(input, whole[header:]); err != nil {
		return nil, err
	}
	packet, err := packets.ReadPacket(bytes.NewReader(whole))
	if err != nil {
		return nil, errNotMQTT
	}
	return packet, nil
}

var errNotMQTT = errors.New("what it sends is not MQTT 3.1.1; check the port, and whether it needs mqtts://")

func appendPacket(b []byte, packet packets.ControlPacket) []byte {
	buffer := bytes.NewBuffer(b)
	_ = packet.Write(buffer) // a Buffer never fails
	return buffer.Bytes()
}

// appendPublish is what Paho's packet writes, without allocating. id is 0 for QoS 0.
func appendPublish(b []byte, topic string, payload []byte, id uint16, retain bool) []byte {
	first, length := byte(packets.Publish<<4), 2+len(topic)+len(payload)
	if retain {
		first |= 1
	}
	if id != 0 {
		first, length = first|1<<1, length+2
	}
	b = append(binary.BigEndian.AppendUint16(binary.AppendUvarint(append(b, first), uint64(length)), uint16(len(topic))), topic...)
	if id != 0 {
		b = binary.BigEndian.AppendUint16(b, id)
	}
	return append(b, payload...)
}

// explain adds what to do to the reason why a connection has ended.
func explain(err error, accepted bool) error {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, plain := errors.AsType[tls.RecordHeaderError](err)
	closed := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET)
	switch operation, _ := errors.AsType[*net.OpError](err); {
	case untrusted:
		return fmt.Errorf("%w; check ca_file, server_name and this machine's clock", err)
	case plain:
		return errors.New("it does not speak TLS on this port")
	case closed && accepted:
		return errors.New("it closed the connection; it may have stopped, or another client may have the same client_id")
	case closed:
		return errors.New("it closed the connection at once; check whether it needs mqtt:// or mqtts://, or a client certificate")
	case operation != nil:
		return operation.Err // without the local port, which differs with each try
	}
	return err
}
