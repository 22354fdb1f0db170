package tallylock

import (
	"cmp"
	"time"

	"tallylock.dev/tallylock/internal/pb"
)

// Mode is how a key is held.
type Mode string

// The modes. An intent stands for a hold on a path below the key.
const (
	ModeExclusive       Mode = "exclusive"
	ModeShared          Mode = "shared"
	ModeIntentExclusive Mode = "intent-exclusive"
	ModeIntentShared    Mode = "intent-shared"
)

// Grant is one key of a hold.
type Grant struct {
	Key string
	// FencingToken is larger than that of any earlier ownership of the key.
	FencingToken int64
	// Depth is how many holds the owner has on the key, this one included.
	Depth   int64
	Mode    Mode
	Version int64
	Value   *string
	// Unclean is set when the previous ownership did not end by a release.
	Unclean *UncleanEnd
}

// UncleanEnd is an ownership that expired or was revoked.
type UncleanEnd struct {
	Reason       Reason
	Owner        string
	FencingToken int64
}

// Holder is one ownership of a key.
type Holder struct {
	Owner        string
	FencingToken int64
	Mode         Mode
	Depth        int64
	Permits      int64
	Pods         []string
	Age          time.Duration
	// Expired tells that it has lapsed, and that nobody has taken the key since.
	Expired bool
}

// CycleStep is one wait of a deadlock.
type CycleStep struct {
	Owner, Lock, Key, BlockedBy string
}

// KeyState is a key as any process can see it.
type KeyState struct {
	Holders []Holder
	// Waiters has their owners, in the order in which they will be served.
	Waiters   []string
	Version   int64
	Value     *string
	ClosedFor time.Duration
}

var modes = map[pb.LockMode]Mode{
	pb.LockMode_LOCK_MODE_SHARED:           ModeShared,
	pb.LockMode_LOCK_MODE_INTENT_EXCLUSIVE: ModeIntentExclusive,
	pb.LockMode_LOCK_MODE_INTENT_SHARED:    ModeIntentShared,
}

var reasons = map[pb.EndReason]Reason{
	pb.EndReason_END_REASON_RELEASED: Released,
	pb.EndReason_END_REASON_MAX_HOLD: MaxHold,
	pb.EndReason_END_REASON_REVOKED:  Revoked,
	pb.EndReason_END_REASON_SHUTDOWN: Shutdown,
}

func readReason(reason pb.EndReason) Reason { return cmp.Or(reasons[reason], Expired) }
func readMode(mode pb.LockMode) Mode        { return cmp.Or(modes[mode], ModeExclusive) }

func readGrant(g *pb.Grant) Grant {
	grant := Grant{g.Key, g.FencingToken, g.Depth, readMode(g.Mode), g.Version, g.Value, nil}
	if end := g.Unclean; end != nil {
		grant.Unclean = &UncleanEnd{readReason(end.Reason), end.Owner, end.FencingToken}
	}
	return grant
}

func readHolder(h *pb.Holder) Holder {
	return Holder{h.Owner, h.FencingToken, readMode(h.Mode), h.Depth, h.Permits, h.Pods, h.Age.AsDuration(), h.Expired}
}

func readStep(s *pb.CycleStep) CycleStep {
	return CycleStep{s.Owner, s.Lock, s.Key, s.BlockedBy}
}

func readState(s *pb.KeyState) KeyState {
	if s == nil {
		return KeyState{}
	}
	waiters := convert(s.Waiters, (*pb.Waiter).GetOwner)
	return KeyState{convert(s.Holders, readHolder), waiters, s.Version, s.Value, s.ClosedFor.AsDuration()}
}

func convert[From, To any](items []From, read func(From) To) []To {
	var converted []To
	for _, item := range items {
		converted = append(converted, read(item))
	}
	return converted
}
