{{- /*
Indented under `overrides`, `limit: 100` is the limit of a key named "limit". Quotes, which would show
that such a key is meant, never reach the cluster. So this policy warns, and refuses nothing.
*/}}
{{- if and .Values.crds.install (.Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1/ValidatingAdmissionPolicy") }}
{{- $name := printf "%s-manifest-warnings" (include "tallylock.name" .) }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name | quote }}
  labels:
    {{- include "tallylock.labels" . | nindent 4 }}
spec:
  failurePolicy: Ignore
  matchConstraints:
    resourceRules:
      - apiGroups: [tallylock.dev]
        apiVersions: ['*']
        operations: [CREATE, UPDATE]
        resources: [locks, counters]
  matchConditions:
    - name: spec-is-new
      expression: has(object.spec) && (oldObject == null || oldObject.?spec != object.?spec)
  variables:
    - name: keys
      expression: >-
        dyn(object.spec).?overrides.orValue({}).map(key, key) +
        dyn(object.spec).?plans.orValue({}).map(key, key) +
        dyn(object.spec).?groupPermits.orValue({}).map(key, key)
    # Only a field whose value is a number fits into these maps.
    - name: misplaced
      expression: >-
        (request.kind.kind == 'Lock' ? ['permits'] : ['limit', 'warnAt'])
        .filter(field, field in variables.keys && !(field in dyn(object.spec)))
    - name: mistyped
      expression: >-
        variables.keys.filter(key, string(key).matches(
        r'[\p{Cf}\x{a0}\x{202f}\x{3000}]|^[“”„‘’«:;,=]|[“”‘’»:;,"]$'))
  validations:
    - expression: size(variables.misplaced) == 0
      messageExpression: >-
        'spec has no ' + string(variables.misplaced[0]) +
        ', but a map in it has a key of that name; if you meant the field, indent it less'
    - expression: size(variables.mistyped) == 0
      messageExpression: >-
        'the key "' + string(variables.mistyped[0]) +
        '" has curly quotes, an invisible character or a stray mark; retype it unless you meant that'
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name | quote }}
  labels:
    {{- include "tallylock.labels" . | nindent 4 }}
spec:
  policyName: {{ $name | quote }}
  validationActions: [Warn]
{{- end }}
