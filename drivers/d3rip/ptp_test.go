package d3rip

import (
	"encoding/binary"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

func ptpAnswer(identifier uint16, data []byte) []byte {
	b := ptpQuestion(identifier, 0)
	b[atPTPAction] = ptpResponse
	return append(b, data...)
}

func ptpAnswers(offset time.Duration, follows, state byte) [][]byte {
	status := append(binary.BigEndian.AppendUint64(nil, uint64(offset)), make([]byte, 42)...)
	status[atGMPresent+3] = follows
	return [][]byte{ptpAnswer(timeStatus, status), ptpAnswer(portDataSet, append(make([]byte, atPortState), state))}
}

func TestJudgingPTP(t *testing.T) {
	const listening, uncalibrated = 4, 8
	j, now := ptpJudge{maxOffset: 200 * time.Microsecond, silence: "no answer"}, frame.Time(time.Second)
	for i, step := range []struct {
		answers [][]byte
		rounds  int
		want    string
	}{
		{nil, 1, "no answer"},
		{ptpAnswers(0, 0, listening), 20, "no grandmaster"},
		{ptpAnswers(0, 1, uncalibrated), 20, "not locked"},
		{ptpAnswers(-200*time.Microsecond, 1, portSlave), 12, "waiting"},
		{ptpAnswers(-200*time.Microsecond, 1, portSlave), 1, ""},
		{nil, unansweredLimit - 1, ""},
		{nil, 1, "no answer"},
		{ptpAnswers(0, 0, portMaster), 13, ""},
		{ptpAnswers(-201*time.Microsecond, 1, portSlave), 1, "the clock is 201µs from the grandmaster's"},
		{ptpAnswers(0, 1, portSlave), 1, "waiting"},
	} {
		for range step.rounds {
			for _, answer := range step.answers {
				j.round.hear(answer)
			}
			now = now.Add(askEvery)
			j.endRound(now)
		}
		if got := j.verdict(now); !strings.Contains(got, step.want) || (got == "") != (step.want == "") {
			t.Errorf("step %d: %q, want %q", i, got, step.want)
		}
	}
}

func FuzzPTPAnswer(f *testing.F) {
	for _, answer := range ptpAnswers(time.Microsecond, 1, portSlave) {
		f.Add(answer)
	}
	f.Fuzz(func(t *testing.T, answer []byte) {
		var v ptpView
		if understood := v.hear(answer); understood == (v == ptpView{}) {
			t.Fatalf("understood is %v, and the view %+v", understood, v)
		}
	})
}
