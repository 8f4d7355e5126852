package main

import (
	"testing"

	"github.com/fieldgw/fieldgw/drivers/worldfip"
	"github.com/fieldgw/fieldgw/drivers/worldfip/cardtest"
)

func TestConformance(t *testing.T) {
	cardtest.Run(t, func(*testing.T) cardtest.Rig {
		wire := &bus{}
		open := func(worldfip.Loop) (worldfip.Card, error) { return &card{bus: wire}, nil }
		return cardtest.Rig{Arbitrator: open, Station: open, Bitrate: 5_000_000}
	})
}
