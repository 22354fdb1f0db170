package tallylock

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
)

// Code says what went wrong: an outcome of ours, or the gRPC status that the sidecar gave.
type Code string

// The codes of the client's errors.
const (
	CodeBusy               Code = "busy"
	CodeTooSoon            Code = "too_soon"
	CodeDeadlock           Code = "deadlock"
	CodeLost               Code = "lost"
	CodeLimitReached       Code = "limit_reached"
	CodeLapsed             Code = "lapsed"
	CodeCanceled           Code = "canceled"
	CodeInvalidArgument    Code = "invalid_argument"
	CodeDeadlineExceeded   Code = "deadline_exceeded"
	CodeNotFound           Code = "not_found"
	CodeAlreadyExists      Code = "already_exists"
	CodePermissionDenied   Code = "permission_denied"
	CodeResourceExhausted  Code = "resource_exhausted"
	CodeFailedPrecondition Code = "failed_precondition"
	CodeOutOfRange         Code = "out_of_range"
	CodeUnimplemented      Code = "unimplemented"
	CodeInternal           Code = "internal"
	CodeUnavailable        Code = "unavailable"
)

var statusCodes = map[codes.Code]Code{
	codes.InvalidArgument:    CodeInvalidArgument,
	codes.NotFound:           CodeNotFound,
	codes.AlreadyExists:      CodeAlreadyExists,
	codes.PermissionDenied:   CodePermissionDenied,
	codes.ResourceExhausted:  CodeResourceExhausted,
	codes.FailedPrecondition: CodeFailedPrecondition,
	codes.OutOfRange:         CodeOutOfRange,
	codes.Unimplemented:      CodeUnimplemented,
	codes.Unavailable:        CodeUnavailable,
}

// CodeOf gives the code of one of this package's errors, wrapped or not, and "" for any other.
func CodeOf(err error) Code {
	var ours interface{ code() Code }
	if errors.As(err, &ours) {
		return ours.code()
	}
	return ""
}

// Error is a failure that has no type of its own, such as a Lock that is not declared.
type Error struct {
	Code    Code
	Message string
}

func (e *Error) code() Code    { return e.Code }
func (e *Error) Error() string { return e.Message }

func invalid(format string, values ...any) error {
	return &Error{CodeInvalidArgument, fmt.Sprintf(format, values...)}
}

// UnreachableError means that no sidecar answered.
type UnreachableError struct {
	Address string
	Err     error
}

func (e *UnreachableError) code() Code    { return CodeUnavailable }
func (e *UnreachableError) Unwrap() error { return e.Err }
func (e *UnreachableError) Error() string {
	return "no Tallylock sidecar answers at " + e.Address + `. Start one with "tallylock dev", or in ` +
		`Kubernetes label the pod tallylock.dev/inject: "true". If it runs elsewhere, set TALLYLOCK_ADDRESS to its gRPC address`
}

// TooOldError means that nothing was sent, because the sidecar would have ignored part of the call.
type TooOldError struct {
	Address string
	Option  string
}

func (e *TooOldError) code() Code { return CodeUnimplemented }
func (e *TooOldError) Error() string {
	return "the Tallylock sidecar at " + e.Address + " is too old for " + e.Option +
		". Upgrade it; in Kubernetes, upgrade the operator and then restart the pod"
}

// BusyError means that others held the key, or waited ahead, until the wait ran out.
type BusyError struct {
	Lock, Key string
	Holders   []Holder
}

func (e *BusyError) code() Code { return CodeBusy }
func (e *BusyError) Error() string {
	why := "others wait ahead"
	if len(e.Holders) > 0 {
		why = fmt.Sprintf("held for %.1fs by %q", e.Holders[0].Age.Seconds(), e.Holders[0].Owner)
	}
	if len(e.Holders) > 1 {
		why += fmt.Sprintf(", and by %d more", len(e.Holders)-1)
	}
	return fmt.Sprintf("key %q of Lock %q is busy: %s", e.Key, e.Lock, why)
}

// TooSoonError means that the key is closed, by minInterval, lockDelay or its last release.
type TooSoonError struct {
	Lock, Key  string
	RetryAfter time.Duration
}

func (e *TooSoonError) code() Code { return CodeTooSoon }
func (e *TooSoonError) Error() string {
	return fmt.Sprintf("key %q of Lock %q stays closed for another %.1fs", e.Key, e.Lock, e.RetryAfter.Seconds())
}

// DeadlockError means that the wait could never end. Release what you hold and start again.
type DeadlockError struct {
	Lock, Key string
	Cycle     []CycleStep
}

func (e *DeadlockError) code() Code { return CodeDeadlock }
func (e *DeadlockError) Error() string {
	steps := convert(e.Cycle, func(s CycleStep) string {
		return fmt.Sprintf("%q waits for %q on %s %q", s.Owner, s.BlockedBy, s.Lock, s.Key)
	})
	return fmt.Sprintf("key %q of Lock %q can never be granted (%s); release what you hold and start again",
		e.Key, e.Lock, strings.Join(steps, "; "))
}

// Reason says why a hold ended.
type Reason string

// The reasons for a loss.
const (
	Expired      Reason = "expired"
	MaxHold      Reason = "max-hold"
	Revoked      Reason = "revoked"
	Released     Reason = "released"
	Shutdown     Reason = "shutdown"
	Disconnected Reason = "disconnected"
	Superseded   Reason = "superseded"
	Outer        Reason = "outer"
)

var losses = map[Reason]string{
	Expired:      "it was not renewed in time",
	MaxHold:      "it reached the Lock's maxHold",
	Revoked:      "it was revoked",
	Released:     "it was released from elsewhere",
	Shutdown:     "the sidecar shut down",
	Disconnected: "the connection to the sidecar ended",
	Superseded:   "it expired or was revoked, and another owner may have come between",
	Outer:        "the hold that it runs within, here or in a calling service, has ended",
}

// LostError means that a hold did not last.
type LostError struct {
	Lock   string
	Keys   []string
	Reason Reason
	// Err is the error of the work, if it returned one.
	Err error
}

func (e *LostError) code() Code    { return CodeLost }
func (e *LostError) Unwrap() error { return e.Err }
func (e *LostError) Error() string {
	shown := fmt.Sprintf("%d keys", len(e.Keys))
	if len(e.Keys) == 1 {
		shown = fmt.Sprintf("key %q", e.Keys[0])
	}
	return fmt.Sprintf("lost the hold on %s of Lock %q: %s", shown, e.Lock, losses[e.Reason])
}

// LimitError means that a quota has no room.
type LimitError struct {
	Counter, Key string
	Used, Limit  int64
	// ResetsIn is set if the Counter has a period.
	ResetsIn *time.Duration
}

func (e *LimitError) code() Code { return CodeLimitReached }
func (e *LimitError) Error() string {
	return fmt.Sprintf("key %q of Counter %q has no room: %d of %d used", e.Key, e.Counter, e.Used, e.Limit)
}

// LapsedError means that the work was done, but it outlasted its reservation and the room has gone
// to others.
type LapsedError struct {
	Counter, Key, ID string
}

func (e *LapsedError) code() Code { return CodeLapsed }
func (e *LapsedError) Error() string {
	return fmt.Sprintf("the reservation for %q lapsed, and key %q of Counter %q has no room left; "+
		"undo the work, and give it a longer TTL", e.ID, e.Key, e.Counter)
}
