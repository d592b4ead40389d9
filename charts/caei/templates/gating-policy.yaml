{{- if eq (include "caei.gatingMode" .) "policy" }}
{{- $name := include "caei.name" . }}
{{- $version := include "caei.policyVersion" . | default "v1" }}
apiVersion: admissionregistration.k8s.io/{{ $version }}
kind: MutatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "caei.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  reinvocationPolicy: Never
  matchConstraints:
    namespaceSelector: {{- include "caei.managedNamespaces" . | nindent 6 }}
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}
  matchConditions: {{- include "caei.needsGate" . | nindent 4 }}
  mutations:
    - patchType: ApplyConfiguration
      applyConfiguration:
        expression: >-
          Object{spec: Object.spec{schedulingGates:
          [Object.spec.schedulingGates{name: "caei.dev/admission"}]}}
    - patchType: JSONPatch
      jsonPatch:
        expression: >-
          {{ include "caei.copiedAnnotations" . }}
          .map(key, JSONPatch{op: "remove", path: "/metadata/annotations/" + jsonpatch.escapeKey(key)})
---
apiVersion: admissionregistration.k8s.io/{{ $version }}
kind: MutatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels: {{- include "caei.labels" . | nindent 4 }}
spec:
  policyName: {{ $name }}
{{- end }}
