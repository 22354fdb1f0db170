package tallylock

import (
	"cmp"
	"context"
	"encoding/json"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"tallylock.dev/tallylock/internal/pb"
)

// After a pause of this process, news that has already arrived is read before the timer counts.
const newsFirst = 20 * time.Millisecond

// Hold is a granted lock. The sidecar renews it, and frees it when this process dies.
type Hold struct {
	// ID names the hold to any sidecar of the store.
	ID    string
	Lock  string
	Owner string
	// Grants has one for each key, in the order of the keys.
	Grants []Grant

	client *Client
	stream *holdStream
	scope  *scope
	ctx    context.Context
	cancel context.CancelCauseFunc

	releaseOnce sync.Once
	releaseErr  error

	mu         sync.Mutex
	validUntil time.Time
	timer      *time.Timer
	streamEnd  Reason
	loss       *LostError
	value      *string
	closedFor  *durationpb.Duration
}

func newHold(ctx context.Context, client *Client, lock string, stream *holdStream, inside *scope) *Hold {
	granted := stream.first
	h := &Hold{ID: granted.Hold, Lock: lock, Owner: granted.Owner, client: client, stream: stream}
	h.Grants = convert(granted.Grants, readGrant)
	h.scope = &scope{owner: h.Owner, hold: h, enclosing: inside.enclosing, traceparent: inside.traceparent}
	h.ctx, h.cancel = context.WithCancelCause(context.WithValue(h.scope.enter(ctx), holdKey{}, h))

	h.mu.Lock()
	h.timer = time.AfterFunc(Forever, h.expire)
	h.mu.Unlock()
	h.hear(granted)
	go h.listen()
	// A grant can arrive after its validity, and work must not start on it.
	h.expire()
	return h
}

// Context carries the hold's owner until the release. A loss cancels it, with a [*LostError] as its
// [context.Cause].
func (h *Hold) Context() context.Context { return h.ctx }

// FencingToken is that of the first key.
func (h *Hold) FencingToken() int64 { return h.Grants[0].FencingToken }

// Err gives the [*LostError], once the hold is lost.
func (h *Hold) Err() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.loss == nil {
		return nil
	}
	return h.loss
}

// ValidFor gives the validity that is left: 0 once the hold is lost or released.
func (h *Hold) ValidFor() time.Duration {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.loss != nil || h.scope.ended.Load() {
		return 0
	}
	return max(0, time.Until(h.validUntil))
}

// SetValue sets the value that the release leaves on the keys, unless the work fails.
func (h *Hold) SetValue(value string) error {
	return h.beforeRelease("the value", func() { h.value = &value })
}

// SetClosedFor keeps the keys closed this long after the release, in place of minInterval.
func (h *Hold) SetClosedFor(closedFor time.Duration) error {
	if closedFor < 0 {
		return invalid("closedFor is %v; give 0 or more", closedFor)
	}
	return h.beforeRelease("closedFor", func() { h.closedFor = durationpb.New(closedFor) })
}

// Publish sets the keys' value now, and keeps the hold.
func (h *Hold) Publish(ctx context.Context, value string) error {
	if err := cmp.Or(h.Err(), h.beforeRelease("the value", func() {})); err != nil {
		return err
	}
	reply, err := call(ctx, h.client, h.client.locks.Publish, &pb.PublishRequest{Hold: h.ID, Value: value}, "Publish")
	if err != nil || reply.Held {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lose(Superseded)
	return h.loss
}

// ConditionCheck has the fields of the AWS SDK's type of that name. Attribute values are in
// DynamoDB's own JSON, such as {"S": "text"}.
type ConditionCheck struct {
	TableName                 string
	Key                       json.RawMessage
	ConditionExpression       string
	ExpressionAttributeNames  map[string]string `json:",omitempty"`
	ExpressionAttributeValues json.RawMessage   `json:",omitempty"`
}

// Guard gives conditions for your own DynamoDB transaction, which fail once the hold is superseded.
// Add all of them.
func (h *Hold) Guard(ctx context.Context) ([]ConditionCheck, error) {
	reply, err := call(ctx, h.client, h.client.locks.Guard, &pb.GuardRequest{Hold: h.ID}, "")
	if err != nil {
		return nil, err
	}
	checks := make([]ConditionCheck, len(reply.TransactItems))
	for i, item := range reply.TransactItems {
		text, err := item.Fields["ConditionCheck"].MarshalJSON()
		if err = cmp.Or(err, json.Unmarshal(text, &checks[i])); err != nil {
			return nil, err
		}
	}
	return checks, nil
}

func (h *Hold) beforeRelease(what string, set func()) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.scope.ended.Load() {
		return &Error{CodeFailedPrecondition, "the hold is released, so " + what + " comes too late"}
	}
	set()
	return nil
}

func (h *Hold) dropValue() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.value = nil
}

func (h *Hold) listen() {
	for {
		news, err := h.stream.Recv()
		switch {
		case err != nil:
			// The sidecar frees the key as soon as it sees the stream go, so no validity remains.
			h.end(Disconnected)
			return
		case news.Ended != pb.EndReason_END_REASON_UNSPECIFIED:
			h.end(readReason(news.Ended))
		default:
			h.hear(news)
		}
	}
}

// hear takes a message's promise, counted from the call's start so that a delay cannot stretch it.
func (h *Hold) hear(news *pb.HoldResponse) {
	h.mu.Lock()
	defer h.mu.Unlock()
	until := h.stream.sentAt.Add(news.Elapsed.AsDuration() + news.ValidFor.AsDuration())
	if until.After(h.validUntil) && !h.scope.ended.Load() {
		h.validUntil = until
		h.timer.Reset(time.Until(until))
	}
}

func (h *Hold) expire() {
	h.mu.Lock()
	overdue := time.Since(h.validUntil)
	h.mu.Unlock()
	if overdue > newsFirst {
		time.Sleep(newsFirst)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if !time.Now().Before(h.validUntil) && !h.scope.ended.Load() {
		h.lose(Expired)
	}
}

func (h *Hold) end(reason Reason) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.streamEnd = cmp.Or(h.streamEnd, reason)
	if !h.scope.ended.Load() {
		h.lose(h.streamEnd)
	}
}

// lose needs h.mu.
func (h *Hold) lose(reason Reason) {
	if h.loss == nil {
		keys := convert(h.Grants, func(grant Grant) string { return grant.Key })
		h.loss = &LostError{Lock: h.Lock, Keys: keys, Reason: reason}
		h.cancel(h.loss)
	}
}
