{{- /*
To YAML, `{ limit: 1,000 }` is a limit of 1 and a key that has no value. `kubectl apply` drops such
keys before it sends the object, so no rule of a CRD can see them. They are still in its annotation.
*/}}
{{- if and .Values.crds.install (.Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1/ValidatingAdmissionPolicy") }}
{{- $name := printf "%s-manifests" (include "tallylock.name" .) }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name | quote }}
  labels:
    {{- include "tallylock.labels" . | nindent 4 }}
spec:
  matchConstraints:
    resourceRules:
      - apiGroups: [tallylock.dev]
        apiVersions: ['*']
        operations: [CREATE, UPDATE]
        resources: [locks, counters, stores]
  variables:
    - name: applied
      expression: >-
        object.metadata.?annotations[?'kubectl.kubernetes.io/last-applied-configuration'].orValue('')
    - name: appliedBefore
      expression: >-
        oldObject == null ? '' :
        oldObject.metadata.?annotations[?'kubectl.kubernetes.io/last-applied-configuration'].orValue('')
    - name: slip
      expression: >-
        string(variables.applied).find('[{,]"([0-9]{1,3}[a-z]{0,2}|[^"]*[:= ][^"]*)":null')
  validations:
    # An object that was stored with a slip must stay open to the operator, and to its deletion.
    - expression: variables.slip == '' || variables.applied == variables.appliedBefore
      messageExpression: >-
        'the manifest has a key without a value, ' + variables.slip.find('"[^"]*"') +
        '; inside braces, write a space after each colon, and no comma in a number'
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
