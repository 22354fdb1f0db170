{{- /*
A workload's own annotations never reach its pods, so with the hold among them the pods would run
without it, and the webhook would not be asked.
*/}}
{{- if .Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1/ValidatingAdmissionPolicy" }}
{{- $name := printf "%s-holds" (include "tallylock.name" .) }}
{{- $hold := "metadata.?annotations[?'tallylock.dev/hold']" }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name | quote }}
  labels:
    {{- include "tallylock.labels" . | nindent 4 }}
spec:
  matchConstraints:
    resourceRules:
      - apiGroups: [batch, apps]
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [jobs, cronjobs, deployments, statefulsets, daemonsets]
  variables:
    # As it is to be stored, and as it was.
    - name: misplaced
      expression: >-
        [dyn(object), dyn(oldObject)].map(it, it != null &&
        (it.?{{ $hold }}.hasValue() || it.?spec.?jobTemplate.?{{ $hold }}.hasValue()) &&
        !it.?spec.?jobTemplate.orValue(it).?spec.?template.?{{ $hold }}.hasValue())
  validations:
    # An object that was stored with the slip must stay open to its deletion.
    - expression: '!variables.misplaced[0] || variables.misplaced[1]'
      messageExpression: >-
        'the annotation tallylock.dev/hold does not reach the pods from there; move it to spec.' +
        (request.kind.kind == 'CronJob' ? 'jobTemplate.spec.' : '') + 'template.metadata.annotations'
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name | quote }}
  labels:
    {{- include "tallylock.labels" . | nindent 4 }}
spec:
  policyName: {{ $name | quote }}
  validationActions: [Deny]
{{- end }}
