// Without `validatorUrl: null`, Swagger UI would ask an outside service to check the document.
SwaggerUIBundle({ url: "openapi.json", dom_id: "#reference", validatorUrl: null });
