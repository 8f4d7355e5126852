package canlog

import (
	"bufio"
	"bytes"
	"compress/zlib"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// A BLF file is a header and then objects, most of them packed into containers, which are
// objects too. One may go on in the next container. All numbers are little-endian.
//
//	0 "LOBJ"  4 header size(2)  6 version(2)  8 size(4)  12 type(4)  16 flags(4)  24 time(8)
const (
	blfMagic     = "LOGG"
	objectMagic  = "LOBJ"
	objectHeader = 16
	maxObject    = 16 << 20
)

// The types of objects.
const (
	blfMessage      = 1
	blfError        = 2
	blfContainer    = 10
	blfErrorExt     = 73
	blfMessage2     = 86
	blfFDMessage    = 100
	blfFDMessage64  = 101
	blfFDError      = 104
	blfRestorePoint = 115
	blfXLFrame      = 139
)

var (
	le             = binary.LittleEndian
	errBLFDamaged  = errors.New("a part of the file is damaged")
	errShortRecord = errors.New("the record is too short for its frame")
)

type blf struct {
	*Reader
	input   *bufio.Reader
	start   time.Duration
	pending []byte // unpacked, and not yet read
	end     error
}

func openBLF(r *Reader, input *bufio.Reader) (*blf, error) {
	const atStart, shortest = 40, 72
	header, _ := input.Peek(shortest)
	if len(header) < shortest || le.Uint32(header[4:]) < shortest || le.Uint32(header[4:]) > maxObject {
		return nil, errors.New("the header of this BLF log is damaged")
	}
	b := &blf{Reader: r, input: input}
	part := func(i int) int { return int(le.Uint16(header[atStart+2*i:])) } // a Windows SYSTEMTIME, which names no zone
	if year := part(0); year >= 1970 && year < 2100 {
		start := time.Date(year, time.Month(part(1)), part(3), part(4), part(5), part(6), part(7)*int(time.Millisecond), time.UTC)
		b.start = time.Duration(start.UnixNano())
	}
	_, _ = input.Discard(int(le.Uint32(header[4:]))) // a short file has no frames
	return b, nil
}

func (b *blf) next() (Entry, error) {
	for {
		b.pending = bytes.TrimLeft(b.pending, "\x00")
		if len(b.pending) >= objectHeader {
			size := le.Uint32(b.pending[8:])
			if !bytes.HasPrefix(b.pending, []byte(objectMagic)) || size < objectHeader || size > maxObject {
				return Entry{}, b.skipToObject()
			}
			if int(size) <= len(b.pending) {
				object := b.pending[:size]
				b.pending = b.pending[size:]
				b.line++
				return b.object(object)
			}
		}
		if errors.Is(b.end, io.EOF) && len(b.pending) >= len(objectMagic) {
			return Entry{}, fatal{io.ErrUnexpectedEOF}
		} else if b.end != nil {
			return Entry{}, b.end
		}
		if err := b.unpack(); errors.Is(err, errBLFDamaged) {
			b.pending = nil
			return Entry{}, err
		} else if err != nil {
			b.end = err
		}
	}
}

// skipToObject passes over padding, or over damage.
func (b *blf) skipToObject() error {
	const mostPadding = 3
	skip := bytes.Index(b.pending[1:], []byte(objectMagic)) + 1
	if skip == 0 {
		skip = len(b.pending) - len(objectMagic) + 1
	}
	if b.pending = b.pending[skip:]; skip > mostPadding {
		return errBLFDamaged
	}
	return errNoFrame
}

// unpack adds the file's next object, or the content of its next container, to pending.
func (b *blf) unpack() error {
	skipped := 0
	for head, _ := b.input.Peek(len(objectMagic)); len(head) == len(objectMagic) && string(head) != objectMagic; head, _ = b.input.Peek(len(objectMagic)) {
		if c, _ := b.input.ReadByte(); c != 0 {
			skipped++
		}
	}
	if skipped >= len(objectMagic) {
		return errBLFDamaged
	}
	if head, err := b.input.Peek(len(objectMagic)); errors.Is(err, io.EOF) && len(bytes.Trim(head, "\x00")) == 0 {
		return io.EOF
	}
	header := make([]byte, objectHeader)
	if err := fill(b.input, header, false); err != nil {
		return err
	}
	size := le.Uint32(header[8:])
	if size < objectHeader || size > maxObject {
		return errBLFDamaged
	}
	body, err := io.ReadAll(io.LimitReader(b.input, int64(size-objectHeader)))
	if err == nil && len(body) < int(size-objectHeader) {
		err = io.ErrUnexpectedEOF
	}
	if le.Uint32(header[12:]) != blfContainer {
		b.pending = slices.Concat(b.pending, header, body)
	} else if content, whole := containerContent(body); whole || err != nil { // what comes before a cut is good
		b.pending = append(b.pending, content...)
	} else {
		return errBLFDamaged
	}
	if err != nil {
		return fatal{err}
	}
	return nil
}

// 0 method(2)  8 unpacked size(4)  16 content
func containerContent(body []byte) (content []byte, whole bool) {
	const atContent, stored = 16, 0
	if len(body) < atContent {
		return nil, false
	} else if le.Uint16(body) == stored {
		return body[atContent:], true
	}
	packed, err := zlib.NewReader(bytes.NewReader(body[atContent:]))
	if err != nil {
		return nil, false
	}
	content, err = io.ReadAll(io.LimitReader(packed, maxObject+1))
	return content, err == nil && len(content) <= maxObject
}

func (b *blf) object(object []byte) (entry Entry, err error) {
	const timedHeader, tensOfMicroseconds = 32, 1
	kind, headerSize := le.Uint32(object[12:]), int(le.Uint16(object[4:]))
	switch kind {
	case blfMessage, blfMessage2, blfFDMessage, blfFDMessage64:
	case blfError, blfErrorExt, blfFDError:
		return entry, errorFrame
	case blfXLFrame:
		return entry, xlFrame
	case blfRestorePoint:
		return entry, errNoFrame
	default:
		return entry, otherEvent
	}
	if headerSize < timedHeader || len(object) < headerSize+16 {
		return entry, errShortRecord
	}
	unit := time.Nanosecond
	if le.Uint32(object[16:]) == tensOfMicroseconds {
		unit = 10 * time.Microsecond
	}
	entry.Time = b.start + time.Duration(min(le.Uint64(object[24:]), uint64(latest/unit)+1))*unit
	body := object[headerSize:]
	if kind == blfFDMessage64 {
		entry.Interface = strconv.Itoa(int(body[0]))
		entry.Frame, err = blfFrame64(body, headerSize)
	} else {
		entry.Interface = strconv.Itoa(int(le.Uint16(body)))
		entry.Frame, err = blfFrame(body, kind == blfFDMessage)
	}
	return entry, err
}

func blfIdentifier(body []byte) frame.Frame {
	id := le.Uint32(body[4:])
	return canFrame(id&frame.MaxExtendedID, id>>31 != 0)
}

// 0 channel(2)  2 flags  3 DLC  4 identifier(4), then  8 data(8)
// or, from an FD channel,  13 FD flags  14 length  20 data(64)
func blfFrame(body []byte, fdChannel bool) (frame.Frame, error) {
	const remote, fd, brs, esi, atFDData = 0x80, 1, 2, 4, 20
	f, dlc, data := blfIdentifier(body), int(body[3]), body[8:16]
	length := min(dlc, frame.MaxClassicPayload)
	if dlc >= len(fdLengths) { // the record holds 8 bytes all the same
		dlc = length
	}
	if fdChannel {
		if data = body[min(atFDData, len(body)):]; body[13]&fd != 0 {
			f.Flags |= fdFlags(body[13]&brs != 0, body[13]&esi != 0)
			dlc, length = int(body[14]), int(body[14])
		}
	}
	err := errShortRecord
	if body[2]&remote != 0 && !f.Has(frame.FD) {
		err = setRemote(&f, dlc)
	} else if length <= len(data) {
		err = setData(&f, dlc, bytes.Clone(data[:length]))
	}
	return f, err
}

// 0 channel  1 DLC  2 length  4 identifier(4)  12 flags(4)  34 direction  35 end of data  40 data
func blfFrame64(body []byte, headerSize int) (frame.Frame, error) {
	const brs, esi, atData, sendRequest = 0x2000, 0x4000, 40, 2
	if len(body) < atData {
		return frame.Frame{}, errShortRecord
	} else if body[34] == sendRequest {
		return frame.Frame{}, otherEvent
	}
	f, size, flags := blfIdentifier(body), int(body[1]), le.Uint32(body[12:])
	if end := int(body[35]) - headerSize; end >= atData && end < len(body) {
		body = body[:end]
	}
	data := make([]byte, body[2])
	copy(data, body[atData:]) // Vector's tools leave out zeros at the end
	var err error
	switch {
	case flags&vectorFD != 0:
		f.Flags |= fdFlags(flags&brs != 0, flags&esi != 0)
		err = setData(&f, len(data), data)
	case flags&vectorRemote != 0:
		err = setRemote(&f, size)
	default:
		err = setData(&f, size, data)
	}
	return f, err
}
