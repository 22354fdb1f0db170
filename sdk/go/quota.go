package tallylock

import (
	"context"
	"time"

	"tallylock.dev/tallylock/internal/pb"
)

// WithQuota reserves room for one resource, runs work, and confirms. If work fails, this call's
// share is given back. If the process dies, it lapses after its [TTL], a minute by default. A full
// quota is a [*LimitError].
func (c *Client) WithQuota(
	ctx context.Context, counter, key, id string, work func(context.Context) error, options ...AddOption,
) error {
	request := addRequest(counter, key, id, append([]AddOption{TTL(time.Minute)}, options...))
	request.RequestId = freshID()
	// What the work did must be counted or given back, even if its caller has gone.
	after := context.WithoutCancel(ctx)
	// The share lapses by itself if this fails, or if the sidecar is too old to tell one call's share
	// from another's.
	giveBack := func() {
		share := &pb.RemoveRequest{Counter: counter, Key: key, Id: id, ReservationOnly: true, RequestId: request.RequestId}
		_, _ = call(after, c, c.counters.Remove, share, "shares")
	}

	admission, err := c.add(ctx, request)
	if err != nil {
		if ctx.Err() != nil {
			go giveBack()
		}
		return err
	}
	if !admission.Admitted {
		return limitError(counter, key, admission.Used, admission.Limit, admission.ResetsIn)
	}

	succeeded := false
	defer func() {
		if !succeeded {
			giveBack()
		}
	}()
	if err := work(ctx); err != nil {
		return err
	}
	succeeded = true

	if confirmed, err := c.Confirm(after, counter, key, id); confirmed || err != nil {
		return err
	}
	// The resource exists by now, so it is counted after all if there is still room.
	late, err := c.add(after, &pb.AddRequest{Counter: counter, Key: key, Id: id, Amount: request.Amount})
	if err != nil || late.Admitted {
		return err
	}
	return &LapsedError{counter, key, id}
}

func limitError(counter, key string, used int64, limit *int64, resetsIn *time.Duration) *LimitError {
	full := &LimitError{Counter: counter, Key: key, Used: used, ResetsIn: resetsIn}
	if limit != nil {
		full.Limit = *limit
	}
	return full
}
