{{/* The objects on which caei reads a user, a hold and a bump. */}}
{{- define "caei.controlledResources" -}}
{{- $operations := "[CREATE, UPDATE]" -}}
- {apiGroups: [""], apiVersions: [v1], operations: {{ $operations }}, resources: [pods]}
- {apiGroups: [batch], apiVersions: [v1], operations: {{ $operations }}, resources: [jobs, cronjobs]}
- {apiGroups: [apps], apiVersions: [v1], operations: {{ $operations }}, resources: [deployments, statefulsets]}
- apiGroups: [jobset.x-k8s.io, kubeflow.org, trainer.kubeflow.org, ray.io, leaderworkerset.x-k8s.io]
  apiVersions: ["*"]
  operations: {{ $operations }}
  resources: [jobsets, pytorchjobs, tfjobs, xgboostjobs, paddlejobs, jaxjobs, mpijobs, trainjobs, rayclusters, rayjobs, leaderworkersets]
{{- end }}

{{/* An admin's keys that a new object has only because its owner or its template had them. */}}
{{- define "caei.inheritedKeys" -}}
['caei.dev/admin-hold', 'caei.dev/admin-bump'].filter(key, request.operation == 'CREATE' && has(object.metadata.ownerReferences) && object.metadata.?annotations[?key].hasValue())
{{- end }}

{{/* A new object gets its creator. An update that leaves the record out gets it back. */}}
{{- define "caei.needsUser" -}}
- name: lacks-its-user
  expression: >-
    request.operation == 'CREATE'
    ? object.metadata.?annotations[?'caei.dev/user'].orValue('') != request.userInfo.username
    || size({{ include "caei.inheritedKeys" . }}) > 0
    : oldObject.metadata.?annotations[?'caei.dev/user'].hasValue()
    && !object.metadata.?annotations[?'caei.dev/user'].hasValue()
{{- end }}
