package tallylock

import (
	"context"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"tallylock.dev/tallylock/internal/pb"
)

const (
	// How long a release that has nothing to store waits for a connection, and at least for a reply.
	lastWord = 2 * time.Second

	unanswered = pb.ReleaseStatus_RELEASE_STATUS_UNSPECIFIED
)

// Release ends the hold, and returns a [*LostError] if it did not last. It takes no context, since
// cancelled work must still let go. A second call gives the answer of the first.
func (h *Hold) Release() error {
	h.releaseOnce.Do(func() { h.releaseErr = h.release() })
	return h.releaseErr
}

func (h *Hold) release() error {
	ctx := context.WithoutCancel(h.ctx)
	request, left := h.stop()
	defer h.hangUp()

	plain := request.Value == nil && request.ClosedFor == nil
	status := unanswered
	if plain || h.Err() != nil {
		status = h.ask(ctx, request, left)
	} else {
		var err error
		if status, err = h.store(ctx, request); err != nil {
			return err
		}
	}
	if reason := h.judge(ctx, status, plain && left > 0); reason != "" {
		h.mu.Lock()
		h.lose(reason)
		h.mu.Unlock()
	}
	return h.Err()
}

// abandon gives back a grant on which no work has started.
func (h *Hold) abandon() {
	h.stop()
	defer h.hangUp()
	h.ask(context.WithoutCancel(h.ctx), &pb.ReleaseRequest{Hold: h.ID, Unused: true, ClosedFor: durationpb.New(0)}, 0)
}

// stop marks the end of the work, and gives its release and the validity that was left.
func (h *Hold) stop() (*pb.ReleaseRequest, time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.scope.ended.Store(true)
	h.timer.Stop()
	if h.loss != nil {
		return &pb.ReleaseRequest{Hold: h.ID, ClosedFor: h.closedFor}, 0
	}
	return &pb.ReleaseRequest{Hold: h.ID, Value: h.value, ClosedFor: h.closedFor}, time.Until(h.validUntil)
}

func (h *Hold) hangUp() {
	h.stream.hangUp()
	h.cancel(nil)
}

// judge tells why the hold did not last, if it did not.
func (h *Hold) judge(ctx context.Context, status pb.ReleaseStatus, plainAndInTime bool) Reason {
	h.mu.Lock()
	end := h.streamEnd
	h.mu.Unlock()
	released := status == pb.ReleaseStatus_RELEASE_STATUS_RELEASED
	switch {
	case released && (end == "" || end == Released):
		return ""
	case end == Revoked && !released:
		return Revoked
	case status == pb.ReleaseStatus_RELEASE_STATUS_LOST:
		return Superseded
	case plainAndInTime:
		// With nothing to store, what became of the stream after the work had ended does not matter.
		return ""
	case status == pb.ReleaseStatus_RELEASE_STATUS_EXPIRED:
		return Expired
	case released:
		// Version 0.1.0 takes a broken stream for a release, and says so whoever has come since.
		if level, _ := h.client.apiLevel(ctx); level > 1 {
			return ""
		}
	}
	return Superseded
}

// store tries as long as any call, because the caller must learn whether its value was stored.
func (h *Hold) store(ctx context.Context, request *pb.ReleaseRequest) (pb.ReleaseStatus, error) {
	needs := ""
	if request.ClosedFor != nil {
		needs = "SetClosedFor"
	}
	reply, err := call(ctx, h.client, h.client.locks.Release, request, needs)
	switch CodeOf(err) {
	case "", CodeUnavailable, CodeDeadlineExceeded, CodeResourceExhausted, CodeCanceled:
	default:
		// What it gave was refused, but the hold still ends by its holder's own act.
		h.ask(ctx, &pb.ReleaseRequest{Hold: h.ID}, 0)
	}
	return reply.GetStatus(), err
}

// ask gives unanswered if the sidecar cannot be reached, or cannot reach the store.
func (h *Hold) ask(ctx context.Context, request *pb.ReleaseRequest, left time.Duration) pb.ReleaseStatus {
	var reply *pb.ReleaseResponse
	_ = h.client.retry(ctx, patience{limit: lastWord, waitsUntil: time.Now()}, func() (err error) {
		reply, err = attempt(ctx, h.client, h.client.locks.Release, request, max(left, lastWord))
		return err
	})
	return reply.GetStatus()
}
