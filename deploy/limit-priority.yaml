# Only namespaces labelled example.com/urgent=true may create pods with a priority above 0.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {name: limit-priority}
spec:
  matchConstraints:
    namespaceSelector:
      matchLabels: {caei.dev/managed: "true"}
      matchExpressions: [{key: example.com/urgent, operator: NotIn, values: ["true"]}]
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}
  validations:
    - expression: object.spec.?priority.orValue(0) <= 0
      message: this namespace may not use a high priority class
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {name: limit-priority}
spec: {policyName: limit-priority, validationActions: [Deny]}
