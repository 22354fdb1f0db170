# Generated from the protos by `npm run generate`.
openapi: 3.1.0
info:
  title: Tallylock
  version: v1
  description: The sidecar's calls as JSON over HTTP. The streams need gRPC.
  license:
    name: Apache-2.0
    identifier: Apache-2.0
servers:
  - url: http://127.0.0.1:7421
tags:
  - name: CounterService
    description: Counts on the keys of a declared Counter. A full quota is a value in the reply; a gRPC
      error means bad input or a failure.
  - name: LockService
    description: "Locks on the keys of a declared Lock. An expected outcome, such as a busy key, is a
      value in the reply; a gRPC error means bad input or a failure. Acquire and Hold read three
      headers, as gRPC metadata or over HTTP: `tallylock-owner` (an owner, percent-encoded as
      UTF-8), `tallylock-hold` (a `hold`, unchanged) and `traceparent`. One that is malformed is
      ignored. One that is repeated counts if all its values name the same thing."
  - name: SidecarService
    description: The sidecar itself.
paths:
  /tallylock.v1.CounterService/Add:
    post:
      operationId: CounterService_Add
      tags:
        - CounterService
      description: "Quota: counts one resource, if it fits. Idempotent on the id."
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/AddRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/AddResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.CounterService/Remove:
    post:
      operationId: CounterService_Remove
      tags:
        - CounterService
      description: "Quota: stops counting one resource. Idempotent on the id."
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/RemoveRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/RemoveResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.CounterService/Get:
    post:
      operationId: CounterService_Get
      tags:
        - CounterService
      description: Reads a key of any type of counter.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/GetRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/GetResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.CounterService/Confirm:
    post:
      operationId: CounterService_Confirm
      tags:
        - CounterService
      description: "Quota: makes a reservation permanent."
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/ConfirmRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/ConfirmResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.CounterService/List:
    post:
      operationId: CounterService_List
      tags:
        - CounterService
      description: "Quota: lists a key's entries in the order of their ids."
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/CounterServiceListRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/CounterServiceListResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.CounterService/Increment:
    post:
      operationId: CounterService_Increment
      tags:
        - CounterService
      description: "Tally: adds a signed amount. Not idempotent: a call that is repeated counts again."
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/IncrementRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/IncrementResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.CounterService/Next:
    post:
      operationId: CounterService_Next
      tags:
        - CounterService
      description: "Sequence: takes one number or a block."
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/NextRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/NextResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.CounterService/Resize:
    post:
      operationId: CounterService_Resize
      tags:
        - CounterService
      description: "Quota: sets an entry's amount. Growth must fit, and shrinking always succeeds.
        Idempotent. An id that is not counted is NOT_FOUND."
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/ResizeRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/ResizeResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.CounterService/AddAll:
    post:
      operationId: CounterService_AddAll
      tags:
        - CounterService
      description: "Quota: makes up to 10 adds, all or none. Idempotent on the ids."
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/AddAllRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/AddAllResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.CounterService/SetLimit:
    post:
      operationId: CounterService_SetLimit
      tags:
        - CounterService
      description: "Quota: puts a key on a plan, gives it a number, or clears both. Every add that starts
        after the answer obeys it."
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/SetLimitRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/SetLimitResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.CounterService/ListKeys:
    post:
      operationId: CounterService_ListKeys
      tags:
        - CounterService
      description: "Quota: lists a Counter's keys in their order. A new key can take a moment to show."
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/ListKeysRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/ListKeysResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.LockService/Acquire:
    post:
      operationId: LockService_Acquire
      tags:
        - LockService
      description: Takes a timed hold, which stays valid for its TTL even if the sidecar dies.
      parameters:
        - name: traceparent
          in: header
          description: W3C trace context. Its trace id is the default owner.
          schema:
            type: string
        - name: tallylock-owner
          in: header
          description: The owner of the calling service, percent-encoded as UTF-8.
          schema:
            type: string
        - name: tallylock-hold
          in: header
          description: The hold under which the calling service made its request.
          schema:
            type: string
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/AcquireRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/AcquireResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.LockService/Renew:
    post:
      operationId: LockService_Renew
      tags:
        - LockService
      description: Extends a timed hold. It never shortens one.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/RenewRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/RenewResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.LockService/Release:
    post:
      operationId: LockService_Release
      tags:
        - LockService
      description: Ends a hold, and tells whether it had lasted until now.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/ReleaseRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/ReleaseResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.LockService/Publish:
    post:
      operationId: LockService_Publish
      tags:
        - LockService
      description: Sets the value of an exclusive hold's keys, and keeps the hold.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/PublishRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/PublishResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.LockService/Check:
    post:
      operationId: LockService_Check
      tags:
        - LockService
      description: Tells whether a hold or a fencing token is current.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/CheckRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/CheckResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.LockService/Guard:
    post:
      operationId: LockService_Guard
      tags:
        - LockService
      description: Gives conditions for the caller's own DynamoDB transaction that fail once the hold is
        superseded.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/GuardRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/GuardResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.LockService/Inspect:
    post:
      operationId: LockService_Inspect
      tags:
        - LockService
      description: Shows one key's holders, waiters and value.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/InspectRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/InspectResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.LockService/List:
    post:
      operationId: LockService_List
      tags:
        - LockService
      description: Lists the keys that have holders or waiters. It scans the table.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/ListRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/ListResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.LockService/Revoke:
    post:
      operationId: LockService_Revoke
      tags:
        - LockService
      description: Ends ownerships by force.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/RevokeRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/RevokeResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.LockService/Reopen:
    post:
      operationId: LockService_Reopen
      tags:
        - LockService
      description: Ends what is left of one key's minInterval, lockDelay or `closedFor`.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/ReopenRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/ReopenResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.SidecarService/Describe:
    post:
      operationId: SidecarService_Describe
      tags:
        - SidecarService
      description: Tells what this sidecar understands. A sidecar ignores the gRPC fields that it does not
        know, so ask before you rely on one. It needs no store, and is answered during a shutdown
        too.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/DescribeRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/DescribeResponse"
        default:
          $ref: "#/components/responses/Error"
  /tallylock.v1.SidecarService/ListDefinitions:
    post:
      operationId: SidecarService_ListDefinitions
      tags:
        - SidecarService
      description: Lists the Locks and Counters that are declared in this sidecar's store.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/ListDefinitionsRequest"
      responses:
        "200":
          description: The outcome.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/ListDefinitionsResponse"
        default:
          $ref: "#/components/responses/Error"
components:
  responses:
    Error:
      description: Bad input, or a failure.
      content:
        application/json:
          schema:
            $ref: "#/components/schemas/Error"
  schemas:
    Error:
      type: object
      required:
        - code
        - message
      properties:
        code:
          type: string
          enum:
            - canceled
            - invalid_argument
            - deadline_exceeded
            - not_found
            - already_exists
            - permission_denied
            - resource_exhausted
            - failed_precondition
            - out_of_range
            - internal
            - unavailable
            - unimplemented
        message:
          type: string
    AddRequest:
      type: object
      additionalProperties: false
      properties:
        counter:
          type: string
          description: The name of a declared Counter.
        key:
          type: string
        id:
          type: string
          description: The resource being counted.
        amount:
          type:
            - integer
            - string
          format: int64
          description: Defaults to 1.
        ttl:
          type: string
          examples:
            - 30s
          description: Makes the entry a reservation, which lapses after this long unless Confirm follows. A
            reservation that is already there keeps its term, unless a new requestId asks for
            longer. An Add without ttl confirms it.
        requestId:
          type: string
          description: "With ttl: names this call's share in the reservation, which several calls on one id
            may have. Choose a new one for each call, and the same when repeating it. At most 128
            bytes."
    AddResponse:
      type: object
      required:
        - status
        - used
      properties:
        status:
          type: string
          enum:
            - ADD_STATUS_UNSPECIFIED
            - ADD_STATUS_ADMITTED
            - ADD_STATUS_LIMIT_REACHED
        used:
          type: string
          format: int64
        limit:
          type: string
          format: int64
          description: Absent means unlimited.
        created:
          type: boolean
          description: Whether this call made the entry, as against finding it there. Always set, so that its
            absence tells of a sidecar that knows neither this field nor requestId.
        nearLimit:
          type: boolean
          description: "Set if the Counter has warnAt and the key a limit: whether it has used that share of
            it."
        overLimit:
          type: boolean
          description: "Set under enforcement Observe if the key has a limit: whether that would have refused
            the call."
        resetsIn:
          type: string
          examples:
            - 30s
          description: "Set if the Counter has a period: how long until the key starts from zero."
    RemoveRequest:
      type: object
      additionalProperties: false
      properties:
        counter:
          type: string
        key:
          type: string
        id:
          type: string
        reservationOnly:
          type: boolean
          description: Leaves the entry alone unless it is an unconfirmed reservation.
        requestId:
          type: string
          description: "With reservationOnly: gives back only the share of the Add that had this requestId.
            The entry goes when no share is left."
    RemoveResponse:
      type: object
      required:
        - removed
      properties:
        removed:
          type: boolean
          description: True for the one call that removed the entry. False when there was no such entry.
    GetRequest:
      type: object
      additionalProperties: false
      properties:
        counter:
          type: string
        key:
          type: string
        at:
          type: string
          format: date-time
          description: "For a Counter with a period: any time in the period to read. Defaults to now."
    GetResponse:
      type: object
      required:
        - used
        - bestEffort
        - eventual
        - plan
        - planRemoved
      properties:
        used:
          type: string
          format: int64
          description: A quota's larger count, a tally's total, or the last number that a sequence gave.
        bestEffort:
          type: string
          format: int64
        eventual:
          type: string
          format: int64
        limit:
          type: string
          format: int64
          description: Absent means unlimited.
        plan:
          type: string
          description: The plan that SetLimit put the key on, if any.
        resetsIn:
          type: string
          examples:
            - 30s
          description: "Set if the Counter has a period: how long until that period ends, or 0s if it has."
        planRemoved:
          type: boolean
          description: The Counter does not declare `plan` any more, so the key has the Counter's limit.
    ConfirmRequest:
      type: object
      additionalProperties: false
      properties:
        counter:
          type: string
        key:
          type: string
        id:
          type: string
        amount:
          type:
            - integer
            - string
          format: int64
          description: The final amount, in place of the one reserved. 0 gives all of it back.
    ConfirmResponse:
      type: object
      required:
        - status
      properties:
        status:
          type: string
          enum:
            - CONFIRM_STATUS_UNSPECIFIED
            - CONFIRM_STATUS_CONFIRMED
            - CONFIRM_STATUS_LAPSED
            - CONFIRM_STATUS_LIMIT_REACHED
    CounterServiceListRequest:
      type: object
      additionalProperties: false
      properties:
        counter:
          type: string
        key:
          type: string
        pageSize:
          type: integer
          format: int32
          description: Defaults to 100; at most 1000.
        pageToken:
          type: string
        at:
          type: string
          format: date-time
          description: "For a Counter with a period: any time in the period to read. Defaults to now."
    Entry:
      type: object
      required:
        - id
        - amount
      properties:
        id:
          type: string
        amount:
          type: string
          format: int64
        lapsesIn:
          type: string
          examples:
            - 30s
          description: Set while the entry is a reservation.
    CounterServiceListResponse:
      type: object
      required:
        - entries
        - nextPageToken
      properties:
        entries:
          type: array
          items:
            $ref: "#/components/schemas/Entry"
        nextPageToken:
          type: string
          description: Empty on the last page. A page before that may be short, or even empty.
    IncrementRequest:
      type: object
      additionalProperties: false
      properties:
        counter:
          type: string
        key:
          type: string
        amount:
          type:
            - integer
            - string
          format: int64
          description: Signed. Defaults to 1.
    IncrementResponse:
      type: object
      properties: {}
    NextRequest:
      type: object
      additionalProperties: false
      properties:
        counter:
          type: string
        key:
          type: string
        count:
          type:
            - integer
            - string
          format: int64
          description: The size of the block. Defaults to 1.
    NextResponse:
      type: object
      required:
        - first
        - last
      properties:
        first:
          type: string
          format: int64
          description: The block runs from `first` to `last`, both included.
        last:
          type: string
          format: int64
    ResizeRequest:
      type: object
      additionalProperties: false
      properties:
        counter:
          type: string
        key:
          type: string
        id:
          type: string
        amount:
          type:
            - integer
            - string
          format: int64
          description: The new amount, at least 1.
    ResizeResponse:
      type: object
      description: The fields of AddResponse, with the same numbers.
      required:
        - status
        - used
      properties:
        status:
          type: string
          enum:
            - ADD_STATUS_UNSPECIFIED
            - ADD_STATUS_ADMITTED
            - ADD_STATUS_LIMIT_REACHED
        used:
          type: string
          format: int64
        limit:
          type: string
          format: int64
        created:
          type: boolean
          description: "Always false: Resize makes no entry."
        nearLimit:
          type: boolean
        overLimit:
          type: boolean
        resetsIn:
          type: string
          examples:
            - 30s
    AddAllRequest:
      type: object
      additionalProperties: false
      properties:
        adds:
          type: array
          items:
            $ref: "#/components/schemas/AddRequest"
          description: 1 to 10, of any Quotas of the store. No two may name the same entry.
    AddAllResponse:
      type: object
      required:
        - status
        - results
      properties:
        status:
          type: string
          enum:
            - ADD_STATUS_UNSPECIFIED
            - ADD_STATUS_ADMITTED
            - ADD_STATUS_LIMIT_REACHED
          description: "ADMITTED: every id is counted. LIMIT_REACHED: this call changed nothing."
        results:
          type: array
          items:
            $ref: "#/components/schemas/AddResponse"
          description: In the order of `adds`. When the call is refused, LIMIT_REACHED marks the adds that do
            not fit. The others say ADMITTED, which then means only that they would have.
    SetLimitRequest:
      type: object
      description: Give `plan` or `limit`. With neither, the key returns to the Counter's limit.
      additionalProperties: false
      properties:
        counter:
          type: string
        key:
          type: string
        plan:
          type: string
          description: One of the Counter's plans.
        limit:
          type:
            - integer
            - string
          format: int64
          description: Only for an adjustable Counter.
    SetLimitResponse:
      type: object
      description: The fields of GetResponse, with the same numbers.
      required:
        - used
        - bestEffort
        - eventual
        - plan
        - planRemoved
      properties:
        used:
          type: string
          format: int64
        bestEffort:
          type: string
          format: int64
        eventual:
          type: string
          format: int64
        limit:
          type: string
          format: int64
        plan:
          type: string
        resetsIn:
          type: string
          examples:
            - 30s
        planRemoved:
          type: boolean
    ListKeysRequest:
      type: object
      additionalProperties: false
      properties:
        counter:
          type: string
        pageSize:
          type: integer
          format: int32
          description: Defaults to 100; at most 1000.
        pageToken:
          type: string
        at:
          type: string
          format: date-time
          description: "For a Counter with a period: any time in the period to read. Defaults to now."
    KeyUsage:
      type: object
      required:
        - key
        - used
        - plan
        - planRemoved
      properties:
        key:
          type: string
        used:
          type: string
          format: int64
        limit:
          type: string
          format: int64
          description: Absent means unlimited.
        plan:
          type: string
          description: These two are as in GetResponse.
        planRemoved:
          type: boolean
    ListKeysResponse:
      type: object
      required:
        - keys
        - nextPageToken
      properties:
        keys:
          type: array
          items:
            $ref: "#/components/schemas/KeyUsage"
        nextPageToken:
          type: string
          description: Empty on the last page. A page before that may be short, or even empty.
    AcquireRequest:
      type: object
      additionalProperties: false
      properties:
        lock:
          type: string
          description: The name of a declared Lock.
        keys:
          type: array
          items:
            type: string
          description: Granted all together or not at all.
        owner:
          type: string
          description: "Defaults to the first of: the owner of `within`, the `tallylock-owner` header, the
            owner of `enclosing`, the trace id in `traceparent`, a fresh one."
        ttl:
          type: string
          examples:
            - 30s
          description: Defaults to the Lock's ttl.
        wait:
          type: string
          examples:
            - 30s
          description: How long to wait in line. Defaults to a single try.
        mode:
          type: string
          enum:
            - exclusive
            - shared
            - LOCK_MODE_UNSPECIFIED
            - LOCK_MODE_EXCLUSIVE
            - LOCK_MODE_SHARED
            - LOCK_MODE_INTENT_EXCLUSIVE
            - LOCK_MODE_INTENT_SHARED
        requestId:
          type: string
          description: "Makes the call safe to repeat: the same request with the same id names the same hold.
            The same request has the same lock, keys, owner (or none), mode, permits, group and
            `reentrant`. Once that hold has ended the status is LOST. But an attached hold that
            ended with its stream or its sidecar, with nobody granted since, is granted again, past
            minInterval and lockDelay."
        within:
          type: string
          description: The hold that this call runs within. If that one has ended, the status is LOST.
        permits:
          type:
            - integer
            - string
          format: int64
          description: How many of a semaphore's permits to take. Defaults to 1.
        group:
          type: string
          description: One of the Lock's groupPermits.
        priority:
          type: integer
          format: int32
          description: From 0 to 100. Each step moves ahead of the 16 arrivals before this one.
        reentrant:
          type: boolean
          description: "False makes this hold an ownership of its own: it neither re-enters nor can be
            re-entered. True, like no value, leaves that to the Lock."
        enclosing:
          type: string
          description: The hold, of any Lock and key, under which another service made the request that this
            call serves. If it was lost, the status is LOST. If it was released, or has another
            owner than this call, or is malformed, it has no effect. Defaults to the
            `tallylock-hold` header.
    UncleanEnd:
      type: object
      required:
        - reason
        - owner
        - fencingToken
      properties:
        reason:
          type: string
          enum:
            - END_REASON_UNSPECIFIED
            - END_REASON_RELEASED
            - END_REASON_EXPIRED
            - END_REASON_MAX_HOLD
            - END_REASON_REVOKED
            - END_REASON_SHUTDOWN
          description: Revoked, or else expired, which includes a broken stream.
        owner:
          type: string
        fencingToken:
          type: string
          format: int64
    Grant:
      type: object
      required:
        - key
        - fencingToken
        - depth
        - mode
        - version
      properties:
        key:
          type: string
        fencingToken:
          type: string
          format: int64
          description: Larger than that of any earlier ownership of this key.
        depth:
          type: string
          format: int64
          description: How many holds the owner has on this key, this one included.
        mode:
          type: string
          enum:
            - LOCK_MODE_UNSPECIFIED
            - LOCK_MODE_EXCLUSIVE
            - LOCK_MODE_SHARED
            - LOCK_MODE_INTENT_EXCLUSIVE
            - LOCK_MODE_INTENT_SHARED
          description: Exclusive in place of shared when the key needs repair after an unclean end.
        version:
          type: string
          format: int64
          description: Raised by each release that gives a value, and by each Publish of a new one.
        value:
          type: string
        unclean:
          $ref: "#/components/schemas/UncleanEnd"
          description: Set when the previous ownership did not end by a release.
    Holder:
      type: object
      description: One ownership of a key.
      required:
        - owner
        - fencingToken
        - mode
        - depth
        - permits
        - group
        - pods
        - attached
        - expired
      properties:
        owner:
          type: string
        fencingToken:
          type: string
          format: int64
        mode:
          type: string
          enum:
            - LOCK_MODE_UNSPECIFIED
            - LOCK_MODE_EXCLUSIVE
            - LOCK_MODE_SHARED
            - LOCK_MODE_INTENT_EXCLUSIVE
            - LOCK_MODE_INTENT_SHARED
        depth:
          type: string
          format: int64
        permits:
          type: string
          format: int64
        group:
          type: string
        pods:
          type: array
          items:
            type: string
        attached:
          type: boolean
          description: Whether a stream keeps it alive.
        age:
          type: string
          examples:
            - 30s
        validFor:
          type: string
          examples:
            - 30s
          description: How long it lasts unless it is renewed or released.
        expired:
          type: boolean
          description: It has lapsed, and nobody has taken the key since.
    CycleStep:
      type: object
      description: "`owner` waits for the key, and `blockedBy` stands in its way."
      required:
        - owner
        - lock
        - key
        - blockedBy
      properties:
        owner:
          type: string
        lock:
          type: string
        key:
          type: string
        blockedBy:
          type: string
    AcquireResponse:
      type: object
      required:
        - status
        - hold
        - grants
        - owner
        - key
        - holders
        - cycle
      properties:
        status:
          type: string
          enum:
            - ACQUIRE_STATUS_UNSPECIFIED
            - ACQUIRE_STATUS_GRANTED
            - ACQUIRE_STATUS_BUSY
            - ACQUIRE_STATUS_TOO_SOON
            - ACQUIRE_STATUS_DEADLOCK
            - ACQUIRE_STATUS_LOST
        hold:
          type: string
          description: Names the hold to any sidecar of the store.
        validFor:
          type: string
          examples:
            - 30s
          description: How long the hold is valid from the moment of this reply.
        grants:
          type: array
          items:
            $ref: "#/components/schemas/Grant"
          description: One per key, in the request's order.
        owner:
          type: string
        elapsed:
          type: string
          examples:
            - 30s
          description: How long the sidecar had the call before this reply. The time at which you sent the
            call, plus this, plus `validFor`, is a deadline that a delayed reply cannot stretch.
        key:
          type: string
          description: The key that caused a refusal.
        holders:
          type: array
          items:
            $ref: "#/components/schemas/Holder"
          description: With BUSY.
        retryAfter:
          type: string
          examples:
            - 30s
          description: With TOO_SOON.
        cycle:
          type: array
          items:
            $ref: "#/components/schemas/CycleStep"
          description: With DEADLOCK.
    RenewRequest:
      type: object
      additionalProperties: false
      properties:
        hold:
          type: string
        ttl:
          type: string
          examples:
            - 30s
          description: Counted from now. Defaults to the Lock's ttl.
    RenewResponse:
      type: object
      required:
        - held
      properties:
        held:
          type: boolean
        validFor:
          type: string
          examples:
            - 30s
    ReleaseRequest:
      type: object
      additionalProperties: false
      properties:
        hold:
          type: string
        value:
          type: string
          description: An exclusive holder's new value for its keys, up to 4,096 bytes.
        closedFor:
          type: string
          examples:
            - 30s
          description: Keeps the keys closed this long from now, in place of minInterval. 0s leaves them open.
            Up to 365 days. It has no effect on a key that was lost.
        unused:
          type: boolean
          description: "The work never started, so the keys stay as the hold found them: nothing closes, and
            the next owner is still told of an earlier unclean end. Give no `value`, and no
            `closedFor` but 0s."
    ReleaseResponse:
      type: object
      required:
        - status
      properties:
        status:
          type: string
          enum:
            - RELEASE_STATUS_UNSPECIFIED
            - RELEASE_STATUS_RELEASED
            - RELEASE_STATUS_EXPIRED
            - RELEASE_STATUS_LOST
    PublishRequest:
      type: object
      additionalProperties: false
      properties:
        hold:
          type: string
        value:
          type: string
          description: Up to 4,096 bytes.
    PublishResponse:
      type: object
      required:
        - held
      properties:
        held:
          type: boolean
          description: True when the value is stored. False when the hold has ended.
    CheckRequest:
      type: object
      description: Give either `hold`, or `lock`, `key` and `fencingToken`.
      additionalProperties: false
      properties:
        hold:
          type: string
        lock:
          type: string
        key:
          type: string
        fencingToken:
          type:
            - integer
            - string
          format: int64
        minValidFor:
          type: string
          examples:
            - 30s
          description: Answer `held` only if at least this long is left.
    CheckResponse:
      type: object
      required:
        - held
      properties:
        held:
          type: boolean
        validFor:
          type: string
          examples:
            - 30s
    GuardRequest:
      type: object
      additionalProperties: false
      properties:
        hold:
          type: string
    GuardResponse:
      type: object
      required:
        - transactItems
      properties:
        transactItems:
          type: array
          items:
            type: object
            additionalProperties: true
          description: "Add all of these to your TransactWriteItems. Each is `{\"ConditionCheck\": {…}}` in
            DynamoDB's own JSON."
    InspectRequest:
      type: object
      additionalProperties: false
      properties:
        lock:
          type: string
        key:
          type: string
    Waiter:
      type: object
      required:
        - owner
        - mode
        - permits
        - group
        - priority
        - pod
      properties:
        owner:
          type: string
        mode:
          type: string
          enum:
            - LOCK_MODE_UNSPECIFIED
            - LOCK_MODE_EXCLUSIVE
            - LOCK_MODE_SHARED
            - LOCK_MODE_INTENT_EXCLUSIVE
            - LOCK_MODE_INTENT_SHARED
        permits:
          type: string
          format: int64
        group:
          type: string
        priority:
          type: integer
          format: int32
        pod:
          type: string
        age:
          type: string
          examples:
            - 30s
    KeyState:
      type: object
      required:
        - lock
        - key
        - holders
        - waiters
        - version
      properties:
        lock:
          type: string
        key:
          type: string
        holders:
          type: array
          items:
            $ref: "#/components/schemas/Holder"
        waiters:
          type: array
          items:
            $ref: "#/components/schemas/Waiter"
          description: In the order in which they will be served.
        version:
          type: string
          format: int64
        value:
          type: string
        unclean:
          $ref: "#/components/schemas/UncleanEnd"
        closedFor:
          type: string
          examples:
            - 30s
          description: What is left of minInterval, lockDelay or the `closedFor` of a release.
    InspectResponse:
      type: object
      properties:
        state:
          $ref: "#/components/schemas/KeyState"
    ListRequest:
      type: object
      additionalProperties: false
      properties:
        lock:
          type: string
          description: Empty for every Lock.
        pageToken:
          type: string
        includeClosed:
          type: boolean
          description: Also lists the free keys that have a `closedFor`.
        includeUnclean:
          type: boolean
          description: Also lists the free keys that have an `unclean` end.
    ListResponse:
      type: object
      required:
        - keys
        - nextPageToken
      properties:
        keys:
          type: array
          items:
            $ref: "#/components/schemas/KeyState"
          description: May be empty although more follows.
        nextPageToken:
          type: string
          description: Empty on the last page.
    RevokeRequest:
      type: object
      description: Give `lock`, `key` and `fencingToken` for one ownership. Or give `owner`, with or
        without `lock`, for everything that it holds; that scans the table.
      additionalProperties: false
      properties:
        lock:
          type: string
        key:
          type: string
        fencingToken:
          type:
            - integer
            - string
          format: int64
        owner:
          type: string
        reason:
          type: string
          description: Goes into the log.
    RevokedOwnership:
      type: object
      required:
        - lock
        - key
        - owner
        - fencingToken
      properties:
        lock:
          type: string
        key:
          type: string
        owner:
          type: string
        fencingToken:
          type: string
          format: int64
    RevokeResponse:
      type: object
      required:
        - revoked
      properties:
        revoked:
          type: array
          items:
            $ref: "#/components/schemas/RevokedOwnership"
    ReopenRequest:
      type: object
      additionalProperties: false
      properties:
        lock:
          type: string
        key:
          type: string
    ReopenResponse:
      type: object
      required:
        - reopened
      properties:
        reopened:
          type: boolean
          description: False when the key was not closed.
    DescribeRequest:
      type: object
      additionalProperties: false
      properties: {}
    DescribeResponse:
      type: object
      required:
        - version
        - apiLevel
      properties:
        version:
          type: string
          description: The release, for people to read.
        apiLevel:
          type: integer
          format: int32
          description: Rises with each release that adds a call or a field. Version 0.1.0 answers this call
            with UNIMPLEMENTED, which stands for level 1.
    ListDefinitionsRequest:
      type: object
      additionalProperties: false
      properties: {}
    Definition:
      type: object
      required:
        - kind
        - name
        - spec
        - problem
      properties:
        kind:
          type: string
          description: Lock or Counter.
        name:
          type: string
        spec:
          type: string
          description: The spec of its manifest as JSON text, with the defaults filled in.
        problem:
          type: string
          description: "In place of `spec`: why this sidecar cannot read the definition."
    ListDefinitionsResponse:
      type: object
      required:
        - definitions
      properties:
        definitions:
          type: array
          items:
            $ref: "#/components/schemas/Definition"
          description: Locks first, each kind by name.
