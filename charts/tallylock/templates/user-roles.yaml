{{- /* Extends Kubernetes' view, edit and admin roles. A Store can delete data, so it takes admin. */}}
{{- $write := list "create" "update" "patch" "delete" "deletecollection" }}
{{- range $role, $rule := dict
  "view" (dict "resources" (list "locks" "counters" "stores") "verbs" (list "get" "list" "watch"))
  "edit" (dict "resources" (list "locks" "counters") "verbs" $write)
  "admin" (dict "resources" (list "stores") "verbs" $write)
}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "tallylock.name" $ }}-{{ $role }}
  labels:
    {{- include "tallylock.labels" $ | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - apiGroups: [tallylock.dev]
    {{- toYaml $rule | nindent 4 }}
{{- end }}
