{{/* The API version in which the cluster serves MutatingAdmissionPolicy, if it does. */}}
{{- define "caei.policyVersion" -}}
{{- if .Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1/MutatingAdmissionPolicy" }}v1
{{- else if .Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1beta1/MutatingAdmissionPolicy" }}v1beta1
{{- end }}
{{- end }}

{{- define "caei.gatingMode" -}}
{{- if ne .Values.gating.mode "auto" }}{{ .Values.gating.mode }}
{{- else if include "caei.policyVersion" . }}policy
{{- else }}webhook
{{- end }}
{{- end }}

{{- define "caei.managedNamespaces" -}}
matchLabels: {caei.dev/managed: "true"}
matchExpressions:
  - key: kubernetes.io/metadata.name
    operator: NotIn
    values: {{ append .Values.gating.excludedNamespaces .Release.Namespace | uniq | toJson }}
{{- end }}

{{- define "caei.isBatch" -}}
!has(object.metadata.ownerReferences) || !object.metadata.ownerReferences.exists(owner, owner.kind in ['DaemonSet', 'Node', 'ReplicaSet', 'ReplicationController', 'StatefulSet'])
{{- end }}

{{/* Takes "object" or "oldObject". */}}
{{- define "caei.isGated" -}}
(has({{ . }}.spec.schedulingGates) && {{ . }}.spec.schedulingGates.exists(gate, gate.name == 'caei.dev/admission'))
{{- end }}

{{- define "caei.annotations" -}}
['caei.dev/node', 'caei.dev/cost', 'caei.dev/waiting', 'caei.dev/gang-owners', 'caei.dev/gang-requests', 'caei.dev/gang-member', 'caei.dev/admitted-as']
{{- end }}

{{/* Those that a new pod brings from the pod that it is a copy of, as with `kubectl debug`. */}}
{{- define "caei.copiedAnnotations" -}}
{{ include "caei.annotations" . }}.filter(key, has(object.metadata.annotations) && key in object.metadata.annotations)
{{- end }}

{{- define "caei.needsGate" -}}
- name: is-batch
  expression: {{ include "caei.isBatch" . | quote }}
- name: has-no-node
  expression: "!has(object.spec.nodeName) || object.spec.nodeName == ''"
- name: is-not-yet-gated-or-is-a-copy
  expression: {{ printf "!%s || size(%s) > 0" (include "caei.isGated" "object") (include "caei.copiedAnnotations" .) | quote }}
{{- end }}
